//! The doctor's findings, printed as they are made.

use std::{fmt::Display, io::Write, process::ExitCode};

use pausegate_wire::{text::one_line, words::count};

#[derive(Default)]
pub struct Report {
    failures: usize,
    warnings: usize,
}

/// A reader that has left, as `head` does, is no reason to panic.
fn print(line: &str) {
    let _ = writeln!(std::io::stdout(), "{}", one_line(line));
}

impl Report {
    pub fn ok(&mut self, subject: &str, finding: impl Display) {
        print(&format!("ok    {subject}: {finding}"));
    }

    /// Says what the person should do now.
    pub fn wait(&mut self, subject: &str, request: impl Display) {
        print(&format!("wait  {subject}: {request}"));
    }

    /// It works, but probably not as meant.
    pub fn warn(&mut self, subject: &str, hint: impl Display) {
        self.warnings += 1;
        print(&format!("warn  {subject}: {hint}"));
    }

    pub fn fail(&mut self, subject: &str, hint: impl Display) {
        self.failures += 1;
        print(&format!("FAIL  {subject}: {hint}"));
    }

    pub fn conclude(self) -> ExitCode {
        print("");
        print(&match (self.failures, self.warnings) {
            (0, 0) => "All is well.".to_owned(),
            (0, warnings) => format!(
                "Ready to serve, with {} to look at.",
                count(warnings, "warning")
            ),
            (failures, _) => format!(
                "{} to fix. Then run `pausegate doctor` again.",
                count(failures, "problem")
            ),
        });
        ExitCode::from(u8::from(self.failures > 0))
    }
}
