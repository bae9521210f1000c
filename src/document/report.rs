//! The errors and warnings of one document.

use std::cell::RefCell;
use std::fmt;

/// Something wrong, or worth knowing, at one place in a document.
#[derive(Clone, Debug)]
pub struct Problem {
    pub fatal: bool,
    pub path: String,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.path.as_str() {
            "" => f.write_str(&self.message),
            path => write!(f, "{path}: {}", self.message),
        }
    }
}

#[derive(Default)]
pub struct Report {
    problems: RefCell<Vec<Problem>>,
}

impl Report {
    pub fn error(&self, path: &str, message: impl Into<String>) {
        self.problems.borrow_mut().push(Problem {
            fatal: true,
            path: path.into(),
            message: message.into(),
        });
    }

    pub fn warn(&self, path: &str, message: impl Into<String>) {
        self.problems.borrow_mut().push(Problem {
            fatal: false,
            path: path.into(),
            message: message.into(),
        });
    }

    /// `value` with the warnings, or every problem if one of them is an error.
    pub fn conclude<T>(self, value: T) -> Result<(T, Vec<Problem>), Vec<Problem>> {
        let problems = self.problems.into_inner();
        if problems.iter().any(|problem| problem.fatal) {
            Err(problems)
        } else {
            Ok((value, problems))
        }
    }
}
