//! Running `packmule` once.

use std::{
    ffi::OsString,
    io::Write,
    process::{Command, Stdio},
};

use serde_json::Value;

/// Arguments: a string that is split at its spaces, or an array of them as they are.
pub(crate) trait Line {
    fn words(self) -> Vec<OsString>;
}

impl Line for &str {
    fn words(self) -> Vec<OsString> {
        self.split_whitespace().map(Into::into).collect()
    }
}

impl Line for String {
    fn words(self) -> Vec<OsString> {
        self.as_str().words()
    }
}

impl<T: Into<OsString>, const N: usize> Line for [T; N] {
    fn words(self) -> Vec<OsString> {
        self.map(Into::into).into()
    }
}

/// How a command ended.
pub(crate) struct Outcome {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
    command: String,
}

impl Outcome {
    pub(crate) fn of(mut command: Command, input: &[u8]) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
            command: format!("{:?}", command.get_args().collect::<Vec<_>>()),
        }
    }

    /// Asserts the exit status.
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.command, self.stderr);
        self
    }

    /// Asserts that standard error holds `words`.
    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        assert!(
            self.stderr.contains(words),
            "{} does not say {words:?}:\n{}",
            self.command,
            self.stderr
        );
        self
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8(self.stdout.clone()).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}
