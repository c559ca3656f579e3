//! HLS variables, which EXT-X-DEFINE declares and a link names as `{$name}`.

use std::borrow::Cow;
use std::collections::HashMap;

use super::links::LONGEST_LINK;

#[derive(Clone, Default)]
pub struct Variables(HashMap<String, String>);

impl Variables {
    pub(super) fn define(&mut self, name: &str, value: &str) {
        if value.len() <= LONGEST_LINK {
            self.0.insert(name.into(), value.into());
        }
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A name that is not defined stays as it is written, and so does a link that would grow too long.
    pub(super) fn fill<'a>(&self, link: &'a str) -> Cow<'a, str> {
        let Some((start, rest)) = link.split_once("{$") else { return link.into() };
        let mut filled = start.to_owned();
        for part in rest.split("{$") {
            match part.split_once('}').and_then(|(name, after)| Some([self.get(name)?, after])) {
                Some(known) => filled.extend(known),
                None => filled.extend(["{$", part]),
            }
            if filled.len() > LONGEST_LINK {
                return link.into();
            }
        }
        filled.into()
    }
}
