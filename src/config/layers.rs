//! The sources of settings, as text with a note of where each value came from.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::ConfigError;
use super::settings::{ALL, Scope, Setting, Shape};
use super::values::Value;
use super::yaml::{self, Content, Key, Node};

#[derive(Clone, Debug)]
struct Given {
    text: String,
    /// Such as `--max-size` or `cache.yaml line 3: max_size`.
    place: String,
}

/// The settings of one source: the flags, the variables, or one map in the file.
#[derive(Clone, Debug, Default)]
pub struct Layer {
    values: HashMap<&'static str, Vec<Given>>,
    /// Relative paths start here, so that a file means the same from any working directory.
    base: PathBuf,
}

impl Layer {
    pub fn set(&mut self, setting: &'static Setting, text: &str, place: String) {
        self.values
            .entry(setting.key)
            .or_default()
            .push(Given { text: text.trim().to_owned(), place });
    }

    /// Lists are split at white space, or at line ends where an item may hold spaces.
    pub fn from_variables() -> Self {
        let mut layer = Self::default();
        for &setting in ALL {
            let name = setting.variable();
            let text = std::env::var_os(&name).unwrap_or_default().to_string_lossy().into_owned();
            let items: Vec<_> = match setting.shape {
                Shape::Many(form) if form.contains(' ') => text.lines().collect(),
                Shape::Many(_) => text.split_whitespace().collect(),
                _ => vec![&text],
            };
            for item in items.into_iter().filter(|item| !item.trim().is_empty()) {
                layer.set(setting, item, name.clone());
            }
        }
        layer
    }
}

/// One item of the file's `namespaces` or `directories` list.
#[derive(Debug)]
pub struct Section {
    pub place: String,
    /// The values of the two keys that identify the item.
    pub identity: [Option<String>; 2],
    pub layer: Layer,
}

#[derive(Debug, Default)]
pub struct File {
    pub top: Layer,
    pub namespaces: Vec<Section>,
    pub directories: Vec<Section>,
}

impl File {
    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let base = path.parent().unwrap_or(Path::new("")).to_owned();
        let reader = FileReader { name: &name, base };
        reader
            .file(bytes)
            .map_err(|(line, fault)| ConfigError::at(&format!("{name} line {line}"), fault))
    }
}

struct FileReader<'a> {
    name: &'a str,
    base: PathBuf,
}

impl FileReader<'_> {
    fn file(&self, bytes: &[u8]) -> Result<File, yaml::Fault> {
        let (top, [namespaces, directories]) =
            self.layer(yaml::parse(bytes)?, None, ["namespaces", "directories"])?;
        Ok(File {
            top,
            namespaces: self.sections(namespaces, Scope::Namespace, ["prefix", "origin"])?,
            directories: self.sections(directories, Scope::Directory, ["path", "size"])?,
        })
    }

    fn sections(
        &self,
        list: Option<Node>,
        scope: Scope,
        own: [&str; 2],
    ) -> Result<Vec<Section>, yaml::Fault> {
        let items = match list {
            None | Some(Node { content: Content::Nothing, .. }) => Vec::new(),
            Some(Node { content: Content::List(items), .. }) => items,
            Some(Node { line, .. }) => {
                return Err((
                    line,
                    format!("expected a list; start each item with \"- {}: ...\"", own[0]),
                ));
            }
        };
        let section = |item: Node| {
            let place = format!("{} line {}", self.name, item.line);
            let (layer, nodes) = self.layer(item, Some(scope), own)?;
            let mut identity = [None, None];
            for (index, node) in nodes.into_iter().enumerate() {
                identity[index] = match node {
                    None | Some(Node { content: Content::Nothing, .. }) => None,
                    Some(Node { content: Content::Text(text), .. }) => Some(text),
                    Some(Node { line, .. }) => {
                        return Err((line, format!("{}: write one value", own[index])));
                    }
                };
            }
            Ok(Section { place, identity, layer })
        };
        items.into_iter().map(section).collect()
    }

    /// Reads a map of the settings of `scope` (or of all), and sets aside the keys in `own`.
    fn layer(
        &self,
        map: Node,
        scope: Option<Scope>,
        own: [&str; 2],
    ) -> Result<(Layer, [Option<Node>; 2]), yaml::Fault> {
        let pairs = match map.content {
            Content::Map(pairs) => pairs,
            Content::Nothing => Vec::new(),
            _ => {
                return Err((
                    map.line,
                    "expected lines of \"key: value\", with a space after the colon".into(),
                ));
            }
        };
        let known = || {
            ALL.iter().copied().filter(|setting| scope.is_none_or(|scope| setting.scope == scope))
        };
        let mut layer = Layer { base: self.base.clone(), ..Layer::default() };
        let mut set_aside = [None, None];
        let mut seen = HashMap::new();
        for (key, node) in pairs {
            let name = key.name.trim().to_ascii_lowercase().replace('-', "_");
            if let Some(first) = seen.insert(name.clone(), key.line) {
                return Err((
                    key.line,
                    format!("{name:?} is set on line {first} already; keep one of them"),
                ));
            }
            if let Some(index) = own.iter().position(|&own| own == name) {
                set_aside[index] = Some(node);
            } else if let Some(setting) = known().find(|setting| setting.key == name) {
                self.setting(&mut layer, setting, &key, node)?;
            } else {
                return Err((
                    key.line,
                    unknown_key(&name, known().map(|setting| setting.key).chain(own)),
                ));
            }
        }
        Ok((layer, set_aside))
    }

    fn setting(
        &self,
        layer: &mut Layer,
        setting: &'static Setting,
        key: &Key,
        node: Node,
    ) -> Result<(), yaml::Fault> {
        let misshapen = |line| (line, format!("{}: expected a plain value here", setting.key));
        let items = match (node.content, setting.shape) {
            (Content::Nothing, _) => return Ok(()),
            (Content::List(items), Shape::Many(_)) => items,
            (content, _) => vec![Node { line: key.line, content }],
        };
        // An empty list is a value too: it overrides an inherited one.
        layer.values.entry(setting.key).or_default();
        for item in items {
            let place = |line| format!("{} line {line}: {}", self.name, setting.key);
            match item.content {
                Content::Text(text) => layer.set(setting, &text, place(item.line)),
                Content::Map(pairs) if matches!(setting.shape, Shape::Many(form) if form.contains(": ")) => {
                    for (name, value) in pairs {
                        let Content::Text(text) = value.content else {
                            return Err(misshapen(name.line));
                        };
                        layer.set(setting, &format!("{}: {text}", name.name), place(name.line));
                    }
                }
                _ => return Err(misshapen(item.line)),
            }
        }
        Ok(())
    }
}

fn unknown_key<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    if ALL.iter().any(|setting| setting.key == name) {
        return format!("{name:?} cannot be set here; move it to the top level");
    }
    let likeness = |key: &str| strsim::jaro_winkler(name, key);
    match known
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|key| likeness(key) > 0.75)
    {
        Some(key) => format!("unknown key {name:?}; did you mean {key:?}?"),
        None => format!("unknown key {name:?}; `rangecache config init` lists every key"),
    }
}

/// Layers in order of precedence, with the declared defaults beneath them.
#[derive(Clone)]
pub struct Layers<'a>(pub Vec<&'a Layer>);

impl<'a> Layers<'a> {
    pub fn under(&self, first: &'a Layer) -> Self {
        Self([first].into_iter().chain(self.0.iter().copied()).collect())
    }

    fn find(&self, setting: &Setting) -> Option<(&'a Layer, &'a [Given])> {
        self.0.iter().find_map(|&layer| Some((layer, layer.values.get(setting.key)?.as_slice())))
    }

    pub fn is_set(&self, setting: &Setting) -> bool {
        self.find(setting).is_some_and(|(_, given)| !given.is_empty())
    }

    /// An error that names where the setting was given.
    pub fn error(&self, setting: &Setting, fault: impl AsRef<str>) -> ConfigError {
        let given = self.find(setting).and_then(|(_, given)| given.last());
        ConfigError::at(given.map_or(setting.key, |given| &given.place), fault)
    }

    /// Reads each given value, with the directory that its relative paths start from.
    pub fn each<T>(
        &self,
        setting: &Setting,
        read: impl Fn(&str, &Path) -> Result<T, String>,
    ) -> Result<Vec<T>, ConfigError> {
        let Some((layer, given)) = self.find(setting) else { return Ok(Vec::new()) };
        given
            .iter()
            .map(|one| {
                read(&one.text, &layer.base).map_err(|fault| ConfigError::at(&one.place, fault))
            })
            .collect()
    }

    pub fn list<T: Value>(&self, setting: &Setting) -> Result<Vec<T>, ConfigError> {
        self.each(setting, |text, _| T::read(text))
    }

    pub fn optional<T: Value>(&self, setting: &Setting) -> Result<Option<T>, ConfigError> {
        Ok(self.list(setting)?.pop())
    }

    pub fn get<T: Value>(&self, setting: &Setting) -> Result<T, ConfigError> {
        match self.optional(setting)? {
            Some(value) => Ok(value),
            None => T::read(setting.default().unwrap_or_default())
                .map_err(|fault| self.error(setting, fault)),
        }
    }

    pub fn path(&self, setting: &Setting) -> Result<Option<PathBuf>, ConfigError> {
        Ok(self.each(setting, resolve_path)?.pop())
    }
}

impl Section {
    pub fn path(&self, text: &str) -> Result<PathBuf, String> {
        resolve_path(text, &self.layer.base)
    }
}

pub fn resolve_path(text: &str, base: &Path) -> Result<PathBuf, String> {
    let path = match text.strip_prefix("~/") {
        Some(rest) => std::env::home_dir()
            .ok_or("there is no home directory for ~; write the full path")?
            .join(rest),
        None if text.is_empty() => return Err("the path is empty".into()),
        None => base.join(text),
    };
    std::path::absolute(&path).map_err(|error| format!("cannot resolve {text:?}: {error}"))
}
