//! The lines that differ between two texts, and the files of a patch.

use pausegate_wire::text::{is_ignorable, readable, readable_line};
use similar::{Algorithm, DiffTag, capture_diff_slices};

use super::rows::{CONTINUED, Line, LineKind};
use crate::masking::MASK;

/// Comparing takes quadratic time, so a longer change shows as all removed and all added.
const MOST_COMPARED: usize = 1000;
/// How many characters stay on each side of a change within a long line.
const NEARBY: usize = 40;

pub struct Diff {
    pub lines: Vec<Line>,
    /// Whether unchanged text is left out.
    pub has_gaps: bool,
    /// Whether a line looks the same on both sides, and has a mask that could hide a change.
    pub is_unsure: bool,
}

/// `context` is how many unchanged lines stay on each side of a change.
pub fn between(old: &str, new: &str, context: usize) -> Diff {
    let (old, new) = lines_of(old, new);
    let start = common(old.iter(), new.iter());
    let end = common(old[start..].iter().rev(), new[start..].iter().rev());
    let (removed, added) = (&old[start..old.len() - end], &new[start..new.len() - end]);

    let mut diff = Diff {
        lines: Vec::new(),
        has_gaps: false,
        is_unsure: false,
    };
    diff.unchanged(&old[..start], 0, context);
    if removed.len() + added.len() > MOST_COMPARED {
        diff.changed(removed, added, context);
    } else {
        for operation in capture_diff_slices(Algorithm::Myers, removed, added) {
            match operation.as_tag_tuple() {
                (DiffTag::Equal, same, _) => diff.unchanged(&removed[same], context, context),
                (_, from, to) => diff.changed(&removed[from], &added[to], context),
            }
        }
    }
    diff.unchanged(&old[old.len() - end..], context, 0);
    diff
}

fn common<T: PartialEq>(a: impl Iterator<Item = T>, b: impl Iterator<Item = T>) -> usize {
    a.zip(b).take_while(|(a, b)| a == b).count()
}

pub fn has_only_crlf(text: &str) -> bool {
    text.matches('\n').count() == text.matches("\r\n").count()
}

/// Line ends are dropped only where the two agree on them, so that a change in them shows.
fn lines_of<'a>(old: &'a str, new: &'a str) -> (Vec<&'a str>, Vec<&'a str>) {
    let end = match has_only_crlf(old) && has_only_crlf(new) {
        true => "\r\n",
        false => "\n",
    };
    let both_end = [old, new]
        .iter()
        .all(|it| it.is_empty() || it.ends_with(end));
    let split = |text: &'a str| match text {
        "" => Vec::new(),
        _ if both_end => text.split_terminator(end).collect(),
        _ => text.split(end).collect(),
    };
    (split(old), split(new))
}

impl Diff {
    fn push(&mut self, kind: LineKind, sign: char, text: &str) {
        let line = Line::new(kind, format!("{sign} {}", readable(text)));
        self.lines.push(line);
    }

    /// Keeps the `first` and the `last` few, and those with a mask.
    fn unchanged(&mut self, lines: &[&str], first: usize, last: usize) {
        let is_short = lines.len() <= first.saturating_add(last).saturating_add(1);
        let mut left_out = 0;
        for (index, line) in lines.iter().enumerate() {
            let has_mask = line.contains(MASK);
            if is_short || has_mask || index < first || lines.len() - index <= last {
                self.gap(std::mem::take(&mut left_out));
                self.is_unsure |= has_mask;
                self.push(LineKind::Context, if has_mask { '?' } else { ' ' }, line);
            } else {
                left_out += 1;
            }
        }
        self.gap(left_out);
    }

    fn gap(&mut self, count: usize) {
        if count > 0 {
            let plural = if count == 1 { "" } else { "s" };
            let text = format!("… [{count} unchanged line{plural}]");
            self.lines.push(Line::new(LineKind::Gap, text));
            self.has_gaps = true;
        }
    }

    fn changed(&mut self, removed: &[&str], added: &[&str], context: usize) {
        if let ([old], [new]) = (removed, added)
            && context != usize::MAX
        {
            return self.changed_line(old, new);
        }
        (removed.iter()).for_each(|line| self.push(LineKind::Removed, '-', line));
        (added.iter()).for_each(|line| self.push(LineKind::Added, '+', line));
    }

    /// A cut keeps the ends of a long line, so the change must not be in its middle.
    fn changed_line(&mut self, old: &str, new: &str) {
        let [old, new] = [old, new].map(|it| readable(it).chars().collect::<Vec<_>>());
        let start = common(old.iter(), new.iter());
        let end = common(old[start..].iter().rev(), new[start..].iter().rev());
        let [start, end] = [start, end].map(|it| if it > 3 * NEARBY { it - NEARBY } else { 0 });
        let [before, after] = [start, end].map(|count| match count {
            0 => String::new(),
            _ => format!("…[{count} unchanged characters]…"),
        });
        self.has_gaps |= start + end > 0;
        for (kind, sign, line) in [(LineKind::Removed, '-', old), (LineKind::Added, '+', new)] {
            let kept: String = line[start..line.len() - end].iter().collect();
            let kept = kept.trim_start_matches(is_ignorable);
            let line = Line::new(kind, format!("{sign} {before}{kept}{after}"));
            self.lines.push(line);
        }
    }
}

/// One file's part of a patch, with every line as it was written.
pub struct PatchPart {
    /// The line that names the file.
    pub header: String,
    pub lines: Vec<Line>,
}

/// Splits a unified diff, or the `*** Begin Patch` kind. `None` if the text is neither.
pub fn patch_parts(lines: &[&str]) -> Option<Vec<PatchPart>> {
    const OPENINGS: [&str; 5] = ["diff --git ", "--- ", "@@ ", "Index: ", "*** Begin Patch"];
    const HEADERS: [&str; 4] = ["diff --git ", "*** Add F", "*** Update F", "*** Delete F"];
    let starts = |line: &str, list: &[&str]| list.iter().any(|it| line.starts_with(it));
    let has_changes = lines
        .iter()
        .any(|it| it.starts_with("@@") || starts(it, &HEADERS));
    if !starts(lines.first()?, &OPENINGS) || !has_changes {
        return None;
    }
    let mut parts: Vec<PatchPart> = Vec::new();
    let (mut has_header, mut has_hunk) = (false, false);
    for (index, line) in lines.iter().enumerate() {
        let next = lines.get(index + 1).copied().unwrap_or_default();
        let names_files = line.starts_with("--- ") && next.starts_with("+++ ");
        let is_header = starts(line, &HEADERS) || (names_files && (has_hunk || !has_header));
        if parts.is_empty() || (is_header && has_header) {
            let (header, lines) = Default::default();
            parts.push(PatchPart { header, lines });
        }
        let part = parts.last_mut()?;
        if is_header {
            part.header = readable_line(line);
            (has_header, has_hunk) = (true, false);
        }
        has_hunk |= line.starts_with("@@");
        let kind = match line.as_bytes().first() {
            _ if !has_hunk && starts(line, &["--- ", "+++ "]) => LineKind::Context,
            Some(b'+') => LineKind::Added,
            Some(b'-') => LineKind::Removed,
            _ => LineKind::Context,
        };
        let mut text = readable(line);
        // As written, it would pass for the rest of the line above.
        if let Some((at, CONTINUED)) = text.char_indices().nth(1) {
            text.insert(at, ' ');
        }
        part.lines.push(Line::new(kind, text));
    }
    Some(parts)
}
