//! Running a program to its end.

use std::process::{Command, Output, Stdio};

pub trait Run {
    /// Whatever its exit code.
    fn finishes(&mut self) -> Output;
    /// Returns its standard output.
    fn succeeds(&mut self) -> String;
    fn fails(&mut self) -> Refused;
}

#[derive(Debug)]
pub struct Refused {
    pub code: i32,
    pub message: String,
}

impl Run for Command {
    #[track_caller]
    fn finishes(&mut self) -> Output {
        match self.stdin(Stdio::null()).output() {
            Ok(output) => output,
            Err(error) => panic!("cannot run {self:?}: {error}; `make test` installs the tools"),
        }
    }

    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.finishes();
        assert!(output.status.success(), "{}", describe(self, &output));
        String::from_utf8_lossy(&output.stdout).into()
    }

    #[track_caller]
    fn fails(&mut self) -> Refused {
        const PANICKED: i32 = 101;

        let output = self.finishes();
        let Some(code) = (output.status.code()).filter(|code| ![0, PANICKED].contains(code)) else {
            panic!("expected a refusal from {}", describe(self, &output));
        };
        let message = String::from_utf8_lossy(&output.stderr).into();
        Refused { code, message }
    }
}

impl Refused {
    #[track_caller]
    pub fn saying(self, words: &str) -> Self {
        assert!(self.message.contains(words), "no {words:?} in {self:?}");
        self
    }
}

fn describe(command: &Command, output: &Output) -> String {
    format!(
        "{command:?}: {}\n{}{}",
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    )
}
