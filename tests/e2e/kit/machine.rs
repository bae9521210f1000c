//! A wall clock that a test can set, for a process that preloads it.

use std::process::Command;

use super::Proxy;

/// The size of the file in `CLOCK_SHIFT`, less a day, is the shift in seconds.
const SHIM: &str = r#"
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    struct stat shift;
    int result = syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_REALTIME && stat(getenv("CLOCK_SHIFT"), &shift) == 0)
        now->tv_sec += shift.st_size - 86400;
    return result;
}
"#;
const DAY: i64 = 86_400;

pub struct Clock(tempfile::TempDir);

impl Clock {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("shim.c"), SHIM).unwrap();
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-o", "shim.so", "shim.c"]);
        assert!(compiler.current_dir(&dir).status().unwrap().success());
        Self(dir)
    }

    /// A proxy that goes by this clock, not yet running.
    pub fn proxy(&self) -> Proxy {
        let path = |name| self.0.path().join(name).display().to_string();
        Proxy::prepare(&[
            ("LD_PRELOAD", &path("shim.so")),
            ("CLOCK_SHIFT", &path("shift")),
        ])
    }

    /// Sets it ahead of the true time, or behind by at most a day.
    pub fn shift(&self, seconds: i64) {
        let next = self.0.path().join("next");
        let file = std::fs::File::create(&next).unwrap();
        file.set_len((DAY + seconds).try_into().unwrap()).unwrap();
        std::fs::rename(next, self.0.path().join("shift")).unwrap();
    }
}
