//! Puts the real values back into arguments that were edited while masked.

use std::{collections::HashMap, ops::Range};

use pausegate_wire::json::{Raw, Tree};

use super::{
    MASK, Masker,
    masks::{Masks, size},
};

/// A retyped value that is shorter than this is hidden only where it is a whole string.
const SHORTEST_SOUGHT: usize = 6;
/// How many secrets are looked for inside other text. The limit keeps the time linear.
const MOST_SOUGHT: usize = 64;

impl Masker {
    /// Each part left as it was shown gets its real value back. A mask anywhere else is an error,
    /// since nothing says what it stands for.
    ///
    /// `masks` are those that `original` was shown with. The result comes with its own, which cover
    /// all that was put back or retyped, even where its name no longer says that it is a secret.
    pub fn restore(
        &self,
        edited: &Raw,
        original: &Raw,
        masks: &Masks,
    ) -> Result<(Raw, Masks), String> {
        let (typed, real) = (edited.tree(), original.tree());
        let shown = masks.applied(real.clone());
        let mut restored = typed.clone();
        if !restore(&mut restored, &shown, &real) {
            return Err(format!(
                "a value with {MASK} in it was changed or moved: leave it as it was shown, or \
                 replace it whole with the real value"
            ));
        }
        let mut carried = Carried::default();
        let mut node = 0;
        each_text(&real, &mut node, &mut |node, text| {
            let ranges = carried.ranges.entry(text).or_default();
            ranges.extend(masks.ranges(node));
        });
        carried.follow(&typed, &restored, &mut 0);

        let args = match has_mask(&typed) {
            true => Raw::of(&restored),
            false => edited.clone(),
        };
        let mut secrets = Secrets::default();
        secrets.add(masks, original);
        let masks = (self.masks_in(&restored).and(&carried.masks)).and(&secrets.find(&args));
        Ok((args, masks))
    }

    /// The same where no masks are stored, so that the rules alone must go on hiding each secret.
    pub fn restore_unrecorded(&self, edited: &Raw, original: &Raw) -> Result<Raw, String> {
        let (restored, masks) = self.restore(edited, original, &self.find(original))?;
        match masks.apply(&restored).tree() == self.json(&restored).tree() {
            true => Ok(restored),
            false => {
                Err("this change would show a masked value: keep the name that announces it".into())
            }
        }
    }
}

/// Values that are masked in one place, to be masked wherever else they are repeated.
#[derive(Default)]
pub struct Secrets(Vec<String>);

impl Secrets {
    /// Adds what `masks` hide in `value`. What is also in plain sight there is left out. Otherwise
    /// an agent could hide a part of its action by calling the same text a password.
    pub fn add(&mut self, masks: &Masks, value: &Raw) {
        if masks.is_empty() {
            return;
        }
        let shown = masks.apply(value);
        let is_in_sight = |secret: &str| {
            let quoted = Raw::of(&secret);
            match secret.len() < SHORTEST_SOUGHT {
                true => shown.get().contains(quoted.get()),
                false => shown.get().contains(quoted.get().trim_matches('"')),
            }
        };
        let secrets = masks.values("", value).into_iter().take(MOST_SOUGHT);
        (self.0).extend(secrets.map(|it| it.value).filter(|it| !is_in_sight(it)));
    }

    /// Where they are repeated in `value`.
    pub fn find(&self, value: &Raw) -> Masks {
        let mut masks = Masks::default();
        if self.0.is_empty() {
            return masks;
        }
        each_text(&value.tree(), &mut 0, &mut |node, text| {
            let sought = (self.0.iter())
                .filter(|it| (SHORTEST_SOUGHT..=text.len()).contains(&it.len()) || *it == text);
            let found = sought.flat_map(|secret| text.match_indices(secret.as_str()));
            masks.add(node, found.map(|(at, it)| at..at + it.len()).collect());
        });
        masks
    }
}

/// Visits each string, names included, with the number of its node.
fn each_text<'a>(tree: &'a Tree, next: &mut usize, visit: &mut impl FnMut(usize, &'a str)) {
    *next += 1;
    match tree {
        Tree::Text(text) => visit(*next - 1, text),
        Tree::Literal(_) => {}
        Tree::Array(items) => items.iter().for_each(|item| each_text(item, next, visit)),
        Tree::Object(members) => {
            for (name, value) in members {
                visit(*next, name);
                *next += 1;
                each_text(value, next, visit);
            }
        }
    }
}

/// The masks that an edit inherits.
#[derive(Default)]
struct Carried<'a> {
    /// What was hidden of each string before the edit.
    ranges: HashMap<&'a str, Vec<Range<usize>>>,
    masks: Masks,
}

impl Carried<'_> {
    /// `restored` is `typed` with real values in place of its masks.
    fn follow(&mut self, typed: &Tree, restored: &Tree, next: &mut usize) {
        let node = *next;
        *next += 1;
        match (typed, restored) {
            (Tree::Array(typed), Tree::Array(restored)) => {
                let pairs = typed.iter().zip(restored);
                pairs.for_each(|(typed, restored)| self.follow(typed, restored, next));
            }
            (Tree::Object(typed), Tree::Object(restored)) => {
                for ((typed_name, typed), (name, restored)) in typed.iter().zip(restored) {
                    self.text(*next, typed_name, name);
                    *next += 1;
                    self.follow(typed, restored, next);
                }
            }
            (Tree::Text(typed), Tree::Text(restored)) if typed != MASK => {
                self.text(node, typed, restored);
            }
            _ => {
                *next = node + size(restored);
                if typed != restored {
                    self.masks.add_whole(node);
                }
            }
        }
    }

    fn text(&mut self, node: usize, typed: &str, restored: &str) {
        if typed != restored {
            let ranges = self.ranges.get_mut(restored).map(|ranges| {
                *ranges = super::masks::merged(std::mem::take(ranges));
                ranges.clone()
            });
            self.masks.add(node, ranges.unwrap_or_default());
        }
    }
}

fn has_mask(tree: &Tree) -> bool {
    match tree {
        Tree::Text(text) => text.contains(MASK),
        Tree::Literal(_) => false,
        Tree::Array(items) => items.iter().any(has_mask),
        Tree::Object(members) => {
            (members.iter()).any(|(name, value)| name.contains(MASK) || has_mask(value))
        }
    }
}

/// Equal, with the members in the same order too, so that the nodes of both correspond.
fn is_same(a: &Tree, b: &Tree) -> bool {
    Raw::of(a) == Raw::of(b)
}

/// `shown` is `real` masked, so the two have the same shape down to each mask.
fn restore(edited: &mut Tree, shown: &Tree, real: &Tree) -> bool {
    if !has_mask(edited) {
        return true;
    }
    if is_same(edited, shown) {
        *edited = real.clone();
        return true;
    }
    match (edited, shown, real) {
        (Tree::Object(edited), Tree::Object(shown), Tree::Object(real)) => {
            edited.iter_mut().all(|(name, value)| {
                let before = shown.iter().zip(real).find(|((known, _), _)| known == name);
                !name.contains(MASK)
                    && match before {
                        Some(((_, shown), (_, real))) => restore(value, shown, real),
                        None => !has_mask(value),
                    }
            })
        }
        (Tree::Array(edited), Tree::Array(shown), Tree::Array(real)) => {
            restore_items(edited, shown, real)
        }
        _ => false,
    }
}

/// Items may have been moved or removed, so position alone could give one another's secret.
fn restore_items(edited: &mut [Tree], shown: &[Tree], real: &[Tree]) -> bool {
    let changed = edited.iter().zip(shown).filter(|(a, b)| a != b).count();
    let in_place = edited.len() == shown.len() && changed == 1;
    edited.iter_mut().enumerate().all(|(index, item)| {
        if !has_mask(item) {
            return true;
        }
        let mut alike = shown.iter().zip(real).filter(|(shown, _)| *shown == item);
        let before = match (alike.next(), alike.next()) {
            (Some(only), None) => Some(only),
            _ => shown.get(index).zip(real.get(index)).filter(|_| in_place),
        };
        before.is_some_and(|(shown, real)| restore(item, shown, real))
    })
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
