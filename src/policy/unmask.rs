//! Puts the real values back into arguments that were edited while masked.

use super::{MASK, Masker};
use crate::base::json::{Raw, Tree};

impl Masker {
    /// Each part left as it was shown gets its real value back. A mask anywhere else is an error,
    /// since nothing says what it stands for.
    pub fn restore(&self, edited: &Raw, original: &Raw) -> Result<Raw, String> {
        let mut tree = edited.tree();
        if !has_mask(&tree) {
            return Ok(edited.clone());
        }
        let real = original.tree();
        let mut shown = real.clone();
        self.hide(&mut shown);
        match restore(&mut tree, &shown, &real) {
            true => Ok(Raw::of(&tree)),
            false => Err(format!(
                "a value with {MASK} in it was changed or moved: leave it as it was shown, or \
                 replace it whole with the real value"
            )),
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

/// `shown` is `real` masked, so the two have the same shape down to each mask.
fn restore(edited: &mut Tree, shown: &Tree, real: &Tree) -> bool {
    if !has_mask(edited) {
        return true;
    }
    if edited == shown {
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
        let result = Masker::default().restore(&edited, &original);
        result.ok().map(|raw| raw.get().to_owned())
    }

    #[test]
    fn untouched_masks_get_their_values_back() {
        assert_eq!(
            restored(
                r#"{"n":1,"token":"t","dsn":"pg://a:pw@h/d"}"#,
                r#"{"n":12345678901234567890,"token":"[masked]","dsn":"pg://a:[masked]@h/d"}"#
            )
            .unwrap(),
            r#"{"n":12345678901234567890,"token":"t","dsn":"pg://a:pw@h/d"}"#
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
        let original = r#"{"token":"t","dsn":"pg://a:pw@h/d"}"#;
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
