//! Puts the real values back into arguments that were edited while masked.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
};

use pausegate_wire::json::{Raw, Tree};

use super::{
    MASK, Masker,
    masks::{Masks, size},
    work,
};

impl Masker {
    /// Each mask that is left where it was shown gets its real value back. A mask anywhere else is
    /// an error, since nothing says what it stands for.
    ///
    /// `masks` are those that `original` was shown with. The result comes with its own, which cover
    /// all that was put back or retyped, even where its name no longer says that it is a secret.
    pub fn restore(
        &self,
        edited: &Raw,
        original: &Raw,
        masks: &Masks,
    ) -> Result<(Raw, Masks), String> {
        work::without_blocking(edited.get().len() + original.get().len(), || {
            let (mut tree, real) = (edited.tree(), original.tree());
            let shown = masks.applied(real.clone());
            let mut restorer = Restorer {
                masks,
                carried: Masks::default(),
                next: 0,
            };
            let had_mask = has_mask(&tree);
            let before = Before {
                shown: &shown,
                real: &real,
                node: 0,
            };
            restorer
                .restore(&mut tree, Some(before))
                .ok_or_else(moved_mask)?;
            let args = if had_mask {
                Raw::of(&tree)
            } else {
                edited.clone()
            };
            let found = self.masks_in(&tree).and(&restorer.carried);
            let repeats = self
                .secrets([(original, masks), (&args, &found)])
                .find("", &args);
            Ok((args, found.and(&repeats)))
        })
    }

    /// The same where no masks are stored, so that the rules alone must go on hiding each secret.
    pub fn restore_unrecorded(&self, edited: &Raw, original: &Raw) -> Result<Raw, String> {
        let masks = self.find_with_repeats(original);
        let (restored, masks) = self.restore(edited, original, &masks)?;
        match masks.apply(&restored).tree() == self.json(&restored).tree() {
            true => Ok(restored),
            false => {
                Err("this change would show a masked value: keep the name that announces it".into())
            }
        }
    }
}

fn moved_mask() -> String {
    format!(
        "a {MASK} was changed or moved: leave it as it was shown, with the word before it and \
         any URL on its line, or type the real value in its place"
    )
}

/// A value before the edit. `shown` is `real` masked, so the two have the same shape down to each
/// mask.
#[derive(Clone, Copy)]
struct Before<'a> {
    shown: &'a Tree,
    real: &'a Tree,
    node: usize,
}

impl<'a> Before<'a> {
    /// Its items, or the values of its members, each of which comes after the node of its name.
    fn children(self, pairs: impl Iterator<Item = (&'a Tree, &'a Tree)>) -> Vec<Self> {
        let names = usize::from(matches!(self.real, Tree::Object(_)));
        let mut next = self.node + 1;
        let children = pairs.map(|(shown, real)| {
            let node = next + names;
            next = node + size(real);
            Self { shown, real, node }
        });
        children.collect()
    }
}

struct Restorer<'a> {
    masks: &'a Masks,
    /// The masks that the edit inherits.
    carried: Masks,
    /// The next node of the result.
    next: usize,
}

impl Restorer<'_> {
    fn restore(&mut self, edited: &mut Tree, before: Option<Before<'_>>) -> Option<()> {
        let node = self.next;
        if !has_mask(edited) {
            self.next += size(edited);
            return Some(());
        }
        let before = before?;
        // With the members in the same order too, so that the nodes of both correspond.
        if Raw::of(edited) == Raw::of(before.shown) {
            *edited = before.real.clone();
            self.next += size(edited);
            (self.carried).copy(self.masks, before.node..before.node + size(edited), node);
            return Some(());
        }
        self.next += 1;
        match (edited, before.shown, before.real) {
            (Tree::Text(edited), Tree::Text(shown), Tree::Text(real)) if shown != MASK => {
                let (text, ranges) =
                    restore_text(edited, shown, real, self.masks.ranges(before.node))?;
                *edited = text;
                self.carried.add(node, ranges);
                Some(())
            }
            (Tree::Object(edited), Tree::Object(shown), Tree::Object(real)) => {
                let values = before.children(shown.iter().zip(real).map(|(a, b)| (&a.1, &b.1)));
                let known: HashMap<_, _> = shown.iter().map(|it| &it.0).zip(values).collect();
                edited.iter_mut().try_for_each(|(name, value)| {
                    self.next += 1;
                    (!name.contains(MASK)).then_some(())?;
                    self.restore(value, known.get(name).copied())
                })
            }
            (Tree::Array(edited), Tree::Array(shown), Tree::Array(real)) => {
                self.restore_items(edited, &before.children(shown.iter().zip(real)))
            }
            _ => None,
        }
    }

    /// Items may have been moved or removed, so position alone could give one another's secret.
    fn restore_items(&mut self, edited: &mut [Tree], before: &[Before<'_>]) -> Option<()> {
        let changed = edited.iter().zip(before).filter(|(a, b)| *a != b.shown);
        let in_place = edited.len() == before.len() && changed.count() <= 1;
        let written = |item: &Tree| Raw::of(&item.clone().sorted()).get().to_owned();
        let mut alike: HashMap<_, Vec<_>> = HashMap::new();
        for item in before {
            alike.entry(written(item.shown)).or_default().push(*item);
        }
        // An item is used once, so that copies of a short mask cannot make a huge result.
        edited.iter_mut().enumerate().try_for_each(|(index, item)| {
            let before = match alike.remove(&written(item)).as_deref() {
                Some([only]) => Some(*only),
                _ => before.get(index).copied().filter(|_| in_place),
            };
            self.restore(item, before)
        })
    }
}

fn has_mask(tree: &Tree) -> bool {
    work::count(1);
    match tree {
        Tree::Text(text) => text.contains(MASK),
        Tree::Literal(_) => false,
        Tree::Array(items) => items.iter().any(has_mask),
        Tree::Object(members) => {
            (members.iter()).any(|(name, value)| name.contains(MASK) || has_mask(value))
        }
    }
}

/// Fills in the masks of an edited text, and says where it did. A mask is known by its line, or if
/// that was changed, by what stands next to it.
fn restore_text(
    edited: &str,
    shown: &str,
    real: &str,
    ranges: Vec<Range<usize>>,
) -> Option<(String, Vec<Range<usize>>)> {
    // What each mask of `shown` stands for. The agent may have written the word itself.
    let (mut values, mut done) = (Vec::new(), 0);
    for range in ranges {
        values.extend(real.get(done..range.start)?.matches(MASK));
        values.push(real.get(range.clone())?);
        done = range.end;
    }
    values.extend(real.get(done..)?.matches(MASK));

    let (old, new) = (surroundings(shown), surroundings(edited));
    let mut is_used = vec![false; old.len()];
    let mut filled = vec![None; new.len()];
    for level in 0..2 {
        let mut alike: HashMap<u64, (Vec<usize>, Vec<usize>)> = HashMap::new();
        for (index, keys) in old.iter().enumerate().filter(|(it, _)| !is_used[*it]) {
            alike.entry(keys[level]).or_default().0.push(index);
        }
        for (index, keys) in new
            .iter()
            .enumerate()
            .filter(|(it, _)| filled[*it].is_none())
        {
            alike.entry(keys[level]).or_default().1.push(index);
        }
        for (old, new) in alike.into_values() {
            // Where one of several like it was removed, nothing says which.
            let are_equal = || {
                old.windows(2)
                    .all(|it| values.get(it[0]) == values.get(it[1]))
            };
            if new.len() == old.len() || (new.len() < old.len() && are_equal()) {
                for (old, new) in old.into_iter().zip(new) {
                    (is_used[old], filled[new]) = (true, values.get(old));
                }
            }
        }
    }

    let mut between = edited.split(MASK);
    let (mut text, mut ranges) = (between.next()?.to_owned(), Vec::new());
    for (value, after) in filled.into_iter().zip(between) {
        ranges.push(text.len()..text.len() + value?.len());
        text.extend([value?, after]);
    }
    Some((text, ranges))
}

/// For each mask, a hash of its line and one of its word, the word before and the line's URLs. So
/// an edit can change an argument beside a secret, but not the URL that the secret is sent to.
fn surroundings(text: &str) -> Vec<[u64; 2]> {
    fn hash(value: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        hasher.finish()
    }
    work::count(text.len());
    let mut keys = Vec::new();
    for line in text.lines().filter(|line| line.contains(MASK)) {
        let words = Vec::from_iter(line.split_whitespace());
        let urls = Vec::from_iter(words.iter().filter(|word| word.contains("://")));
        let (line, urls, mut previous) = (hash(&words), hash(urls), "");
        for word in words {
            // In `NAME=[masked]` the word says enough, and what is before it may change.
            let is_named = word
                .split(MASK)
                .next()
                .is_some_and(|it| it.contains(char::is_alphanumeric));
            let near = hash((if is_named { "" } else { previous }, word, urls));
            keys.extend(word.matches(MASK).map(|_| [line, near]));
            previous = word;
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restored(original: &str, edited: &str) -> Option<String> {
        let (original, edited) = (Raw::parse(original).unwrap(), Raw::parse(edited).unwrap());
        let masker = Masker::default();
        let result = masker.restore(&edited, &original, &masker.find(&original));
        result.ok().map(|(raw, _)| raw.get().to_owned())
    }

    /// What is shown after each of the edits in turn.
    fn shown_after(original: &str, edits: &[&str]) -> String {
        let (masker, mut args) = (Masker::default(), Raw::parse(original).unwrap());
        let mut masks = masker.find(&args);
        for edit in edits {
            (args, masks) = (masker.restore(&Raw::parse(edit).unwrap(), &args, &masks)).unwrap();
        }
        masks.apply(&args).get().to_owned()
    }

    #[test]
    fn a_value_stays_masked_when_an_edit_takes_its_name_away() {
        for (original, edits) in [
            (r#"["--password","pw"]"#, &[r#"["-p","[masked]"]"#][..]),
            (
                r#"["--password",4471]"#,
                &[r#"["-p","[masked]"]"#, r#"["-x","-p","[masked]"]"#],
            ),
            (r#"["mysql","-ppw"]"#, &[r#"["echo","-p[masked]"]"#]),
            (
                r#"{"name":"DB_PASSWORD","value":"pw"}"#,
                &[r#"{"value":"[masked]","name":"COLOUR"}"#],
            ),
        ] {
            assert_eq!(shown_after(original, edits), *edits.last().unwrap());
        }
    }

    #[test]
    fn a_retyped_secret_is_masked_unless_it_was_in_sight_all_along() {
        assert_eq!(
            shown_after(r#"{"password":"hunter2"}"#, &[r#"{"note":"try hunter2"}"#]),
            r#"{"note":"try [masked]"}"#
        );
        assert_eq!(
            shown_after(
                r#"{"password":"ledger","drop":"ledger","n":1}"#,
                &[r#"{"password":"[masked]","drop":"ledger","n":2}"#]
            ),
            r#"{"password":"[masked]","drop":"ledger","n":2}"#
        );
    }

    #[test]
    fn where_no_masks_are_stored_a_change_that_would_unmask_is_refused() {
        let original = Raw::of(&["--password", "pw"]);
        let restore = |edited| Masker::default().restore_unrecorded(&Raw::of(&edited), &original);
        assert!(restore(["-p", MASK]).is_err());
        assert_eq!(
            restore(["--passwd", MASK]),
            Ok(Raw::of(&["--passwd", "pw"]))
        );
    }

    #[test]
    fn untouched_masks_get_their_values_back() {
        assert_eq!(
            restored(
                r#"{"n":1,"token":"t0k3n","dsn":"pg://a:pw@h/d"}"#,
                r#"{"n":12345678901234567890,"token":"[masked]","dsn":"pg://a:[masked]@h/d"}"#
            )
            .unwrap(),
            r#"{"n":12345678901234567890,"token":"t0k3n","dsn":"pg://a:pw@h/d"}"#
        );
    }

    #[test]
    fn a_secret_follows_its_item_in_a_list() {
        let original = r#"[{"host":"a","password":"1"},{"host":"b","password":"2"}]"#;
        assert_eq!(
            restored(original, r#"[{"host":"b","password":"[masked]"}]"#).unwrap(),
            r#"[{"host":"b","password":"2"}]"#
        );
        assert_eq!(
            restored(original, r#"[{"host":"c","password":"[masked]"}]"#),
            None
        );
    }

    #[test]
    fn a_script_can_be_changed_around_its_masks() {
        let script = "export PGPASSWORD=first1\npsql -c 'SELECT 30'\nexport PGPASSWORD=second2\n\
                      curl -u ops:third3 https://a.example -d n=30";
        let shown = Masker::default().text(script).into_owned();
        let edit = |from: &str, to: &str| {
            let edited = Raw::of(&shown.replacen(from, to, 1));
            let restored = restored(Raw::of(&script).get(), edited.get())?;
            assert_eq!(
                shown_after(Raw::of(&script).get(), &[edited.get()]),
                edited.get()
            );
            serde_json::from_str::<String>(&restored).ok()
        };
        for (from, to) in [
            ("SELECT 30", "SELECT 90"),
            ("n=30", "n=90"),
            ("export", "set -e\nexport"),
        ] {
            assert_eq!(edit(from, to), Some(script.replacen(from, to, 1)), "{to}");
        }
        for (from, to) in [
            ("a.example", "b.example"),
            ("export PGPASSWORD=[masked]\n", ""),
            ("SELECT 30", "SELECT [masked]"),
            ("ops:", "root:"),
        ] {
            assert_eq!(edit(from, to), None, "{to}");
        }
    }

    #[test]
    fn a_changed_or_moved_mask_is_refused() {
        let original = r#"{"token":"t0k3n","dsn":"pg://a:pw@h/d"}"#;
        for edited in [
            r#"{"dsn":"pg://a:[masked]@elsewhere/d"}"#,
            r#"{"note":"[masked]"}"#,
            r#"{"token":"[masked]x"}"#,
            r#"{"token":"\u005bmasked]x"}"#,
        ] {
            assert_eq!(restored(original, edited), None, "{edited}");
        }
    }
}
