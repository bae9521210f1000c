//! Writing XML responses.

use std::fmt::{Display, Write};

use http::{HeaderValue, Response, header};

use crate::protocol::Body;

pub struct Xml(String);

impl Xml {
    pub fn document(root: &str, fill: impl FnOnce(&mut Self)) -> Response<Body> {
        let mut xml = Self("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".into());
        xml.element(root, fill);
        let mut response = Response::new(Body::full(xml.0));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        response
    }

    pub fn element(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let _ = write!(self.0, "<{name}>");
        fill(self);
        let _ = write!(self.0, "</{name}>");
        self
    }

    pub fn text(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.element(name, |xml| {
            for c in value.to_string().chars() {
                match c {
                    '<' => xml.0.push_str("&lt;"),
                    '>' => xml.0.push_str("&gt;"),
                    '&' => xml.0.push_str("&amp;"),
                    '\r' => xml.0.push_str("&#13;"),
                    '\t' | '\n' => xml.0.push(c),
                    // XML has no way to write these.
                    '\0'..' ' | '\u{FFFE}' | '\u{FFFF}' => xml.0.push(char::REPLACEMENT_CHARACTER),
                    _ => xml.0.push(c),
                }
            }
        })
    }
}
