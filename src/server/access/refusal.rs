//! Why a request is not let in.

use http::StatusCode;

use crate::cache::Problem;

#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    NoToken,
    Invalid(&'static str),
    OutOfScope,
    UnknownPath,
    Unavailable(&'static str),
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoToken => Self::new(StatusCode::UNAUTHORIZED, "this needs a bearer token"),
            Refusal::Invalid(why) => {
                Self::new(StatusCode::UNAUTHORIZED, format!("the token is not accepted: {why}"))
            }
            Refusal::OutOfScope => {
                Self::new(StatusCode::FORBIDDEN, "the token's scopes do not allow this")
            }
            Refusal::UnknownPath => {
                Self::new(StatusCode::NOT_FOUND, "no namespace of the federation holds this path")
            }
            Refusal::Unavailable(why) => Self::new(StatusCode::SERVICE_UNAVAILABLE, why),
        }
    }
}
