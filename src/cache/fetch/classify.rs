//! What an origin's answer is, going by its head and by what was asked. No I/O.

use http::{HeaderMap, StatusCode, header};

use crate::protocol::range::ContentRange;
use crate::protocol::{Extent, conditional, fields};
use crate::source::Privacy;
use crate::store::Meta;

/// What the origin was asked.
#[derive(Clone, Copy, Debug)]
pub struct Asked {
    pub wanted: Wanted,
    pub conditions: Conditions,
    pub privacy: Privacy,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wanted {
    Head,
    Whole,
    Range,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conditions {
    None,
    /// Whether the stale copy is still current.
    OfStaleCopy,
    OfClient,
}

/// What was held when the fetch began.
#[derive(Clone, Copy, Debug)]
pub struct StaleCopy<'a> {
    pub meta: &'a Meta,
    pub length: u64,
    /// It is a whole object, rather than part of one or an error.
    pub is_object: bool,
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    /// The stale copy is still current.
    Confirmation,
    Content(Carried),
    /// A 416, perhaps with the object's length.
    Unsatisfiable {
        length: Option<u64>,
    },
    /// A partial answer that does not say which part it is.
    UnusablePart,
    /// With what is wrong with it.
    Invalid(&'static str),
}

/// Which bytes of the object an answer's body has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Carried {
    pub extent: Extent,
    /// Of the whole object.
    pub length: Option<u64>,
}

impl Carried {
    fn whole(length: Option<u64>) -> Self {
        Self {
            extent: Extent::whole(length),
            length,
        }
    }

    pub fn is_whole(self) -> bool {
        self.extent == Extent::whole(self.length)
    }
}

pub fn classify(
    asked: Asked,
    stale: Option<StaleCopy>,
    status: StatusCode,
    headers: &HeaderMap,
) -> Answer {
    if asked.conditions == Conditions::OfStaleCopy
        && stale.is_some_and(|stale| confirms(asked, stale, status, headers))
    {
        return Answer::Confirmation;
    }
    match status {
        StatusCode::PARTIAL_CONTENT => match ContentRange::of(headers) {
            Some(part) => Answer::Content(Carried {
                extent: part.range.into(),
                length: Some(part.length),
            }),
            None => Answer::UnusablePart,
        },
        StatusCode::RANGE_NOT_SATISFIABLE if asked.wanted == Wanted::Range => {
            let stated = fields::text(headers, header::CONTENT_RANGE);
            let length = stated.and_then(|text| text.strip_prefix("bytes */")?.parse().ok());
            Answer::Unsatisfiable { length }
        }
        StatusCode::NOT_MODIFIED if asked.conditions == Conditions::None => {
            Answer::Invalid("a 304 to a request without conditions")
        }
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => {
            Answer::Content(Carried::whole(Some(0)))
        }
        _ => Answer::Content(Carried::whole(fields::content_length(headers))),
    }
}

/// An origin that ignores conditions confirms a copy too, if it shows the same version to a HEAD.
fn confirms(asked: Asked, stale: StaleCopy, status: StatusCode, headers: &HeaderMap) -> bool {
    if status == StatusCode::NOT_MODIFIED {
        return true;
    }
    asked.wanted == Wanted::Head
        && status == stale.meta.status
        && conditional::same_version(headers, &stale.meta.headers)
        && fields::content_length(headers).is_none_or(|length| length == stale.length)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::protocol::fields::from_lines;

    /// With a stale copy of nine bytes, whose tag is "a".
    fn answer(wanted: Wanted, conditions: Conditions, status: u16, lines: &[&str]) -> Answer {
        let meta = Meta {
            headers: from_lines(&["etag: \"a\""]),
            ..Meta::default()
        };
        let stale = StaleCopy {
            meta: &meta,
            length: 9,
            is_object: true,
        };
        let asked = Asked {
            wanted,
            conditions,
            privacy: Privacy::Shared,
        };
        classify(
            asked,
            Some(stale),
            status.try_into().unwrap(),
            &from_lines(lines),
        )
    }

    fn part(range: std::ops::Range<u64>, length: u64) -> Answer {
        Answer::Content(Carried {
            extent: range.into(),
            length: Some(length),
        })
    }

    #[test]
    fn which_bytes_an_answer_carries() {
        use Wanted::{Range, Whole};
        let unstated = || Answer::Content(Carried::whole(None));
        let table: [(Wanted, u16, &[&str], Answer); 10] = [
            (Whole, 200, &["content-length: 9"], part(0..9, 9)),
            (Whole, 200, &[], unstated()),
            (
                Whole,
                200,
                &["content-length: 9", "transfer-encoding: chunked"],
                unstated(),
            ),
            (Whole, 204, &[], part(0..0, 0)),
            (Range, 200, &["content-length: 9"], part(0..9, 9)),
            (Range, 206, &["content-range: bytes 2-4/9"], part(2..5, 9)),
            (Range, 206, &[], Answer::UnusablePart),
            (
                Range,
                206,
                &["content-range: bytes 2-4/9", "content-length: 4"],
                Answer::UnusablePart,
            ),
            (
                Range,
                416,
                &["content-range: bytes */9"],
                Answer::Unsatisfiable { length: Some(9) },
            ),
            (Range, 416, &[], Answer::Unsatisfiable { length: None }),
        ];
        for (wanted, status, lines, expected) in table {
            assert_eq!(
                answer(wanted, Conditions::None, status, lines),
                expected,
                "{status} {lines:?}"
            );
        }
    }

    #[test]
    fn what_confirms_a_stale_copy() {
        use Wanted::{Head, Whole};
        let table: [(Wanted, u16, &[&str], bool); 6] = [
            (Whole, 304, &[], true),
            (Whole, 200, &["etag: \"a\""], false),
            (Head, 200, &["etag: \"a\"", "content-length: 9"], true),
            (Head, 200, &["etag: \"a\"", "content-length: 8"], false),
            (Head, 200, &["etag: \"b\""], false),
            (Head, 404, &["etag: \"a\""], false),
        ];
        for (wanted, status, lines, expected) in table {
            let answer = answer(wanted, Conditions::OfStaleCopy, status, lines);
            assert_eq!(
                answer == Answer::Confirmation,
                expected,
                "{status} {lines:?}"
            );
        }
        assert_eq!(answer(Whole, Conditions::OfClient, 304, &[]), part(0..0, 0));
        assert!(matches!(
            answer(Whole, Conditions::None, 304, &[]),
            Answer::Invalid(_)
        ));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_carried_lies_within_the_object_and_is_as_long_as_the_body(
            status in prop::sample::select(vec![200, 206]),
            [first, last, length, body] in [0..4u64, 0..4, 0..5, 0..5],
        ) {
            let range = format!("content-range: bytes {first}-{last}/{length}");
            let lines = [&*range, &format!("content-length: {body}")];
            if let Answer::Content(carried) = answer(Wanted::Range, Conditions::None, status, &lines) {
                prop_assert!(Extent::whole(carried.length).covers(carried.extent));
                prop_assert_eq!(carried.extent.len(), Some(body));
            }
        }
    }
}
