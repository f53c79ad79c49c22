//! What is masked in one pause. A value that was masked once stays masked for the pause's life,
//! whatever an edit does to the names around it and whatever a reload does to the rules.

use std::collections::BTreeMap;

use pausegate_wire::json::Raw;

use super::{Pause, StoredMasks};
use crate::masking::{MASK, MaskedValue, Masker, Masks, Secrets};

/// One part of a pause, and the masks over it.
pub struct MaskedPart {
    value: Raw,
    pub masks: Masks,
}

impl MaskedPart {
    pub fn shown(&self) -> Raw {
        self.masks.apply(&self.value)
    }

    fn shown_text(&self) -> String {
        serde_json::from_str(self.shown().get()).unwrap_or_else(|_| MASK.into())
    }
}

/// Masks the parts of one pause: by its stored masks, by today's rules, and wherever a secret of
/// its arguments is repeated.
pub struct Masking<'a> {
    pause: &'a Pause,
    masker: &'a Masker,
    secrets: Secrets,
}

impl Pause {
    pub fn masking<'a>(&'a self, masker: &'a Masker) -> Masking<'a> {
        let mut secrets = Secrets::default();
        if let Some(action) = &self.request.action {
            secrets.add(&self.state.masks.args, &action.args);
        }
        if let Some((edit, masks)) = self.state.edit.as_ref().zip(self.edit_masks()) {
            secrets.add(masks, &edit.args);
        }
        Masking {
            pause: self,
            masker,
            secrets,
        }
    }

    fn edit_masks(&self) -> Option<&Masks> {
        let (at, masks) = self.state.masks.edit.as_ref()?;
        (self.state.edit.as_ref()?.at == *at).then_some(masks)
    }

    /// Adds what today's rules mask to the stored masks.
    pub fn remember_masks(&mut self, masker: &Masker) {
        let masks = |part: Option<MaskedPart>| part.map(|it| it.masks).unwrap_or_default();
        // These come first, since the other parts are searched for their secrets.
        self.state.masks.args = masks(self.masking(masker).requested_args());
        let masking = self.masking(masker);
        let mut stored = StoredMasks {
            args: self.state.masks.args.clone(),
            edit: None,
            summary: masking.summary_part().masks,
            detail: masks(masking.detail_part()),
            labels: masking.labels_part().masks,
        };
        if let Some(edit) = &self.state.edit {
            stored.set_edit(edit.at, masks(masking.edited_args()));
        }
        self.state.masks = stored;
    }
}

impl Masking<'_> {
    fn part(&self, value: Raw, stored: &Masks) -> MaskedPart {
        let masks = (self.masker.find(&value).and(stored)).and(&self.secrets.find(&value));
        MaskedPart { value, masks }
    }

    /// No other part's secrets are looked for here, so that nothing else can hide an argument.
    pub fn requested_args(&self) -> Option<MaskedPart> {
        let value = self.pause.request.action.as_ref()?.args.clone();
        let masks = self.masker.find(&value).and(&self.pause.state.masks.args);
        Some(MaskedPart { value, masks })
    }

    pub fn edited_args(&self) -> Option<MaskedPart> {
        let args = self.pause.state.edit.as_ref()?.args.clone();
        Some(self.part(args, self.pause.edit_masks().unwrap_or(&Masks::default())))
    }

    /// Those that an approval of the current revision would run.
    pub fn args(&self) -> Option<MaskedPart> {
        self.edited_args().or_else(|| self.requested_args())
    }

    fn summary_part(&self) -> MaskedPart {
        let Pause { request, state } = self.pause;
        self.part(Raw::of(&request.summary), &state.masks.summary)
    }

    fn detail_part(&self) -> Option<MaskedPart> {
        let Pause { request, state } = self.pause;
        Some(self.part(Raw::of(request.detail.as_ref()?), &state.masks.detail))
    }

    fn labels_part(&self) -> MaskedPart {
        let Pause { request, state } = self.pause;
        self.part(Raw::of(&request.labels), &state.masks.labels)
    }

    pub fn summary(&self) -> String {
        self.summary_part().shown_text()
    }

    pub fn detail(&self) -> Option<String> {
        self.detail_part().map(|part| part.shown_text())
    }

    pub fn labels(&self) -> BTreeMap<String, String> {
        serde_json::from_str(self.labels_part().shown().get()).unwrap_or_default()
    }

    /// For what else is said about the pause, such as a note or the agent's report.
    pub fn text(&self, text: &str) -> String {
        self.part(Raw::of(&text), &Masks::default()).shown_text()
    }

    pub fn json(&self, value: &Raw) -> Raw {
        self.part(value.clone(), &Masks::default()).shown()
    }

    /// What is under the masks of the current revision.
    pub fn values(&self) -> Vec<MaskedValue> {
        let parts = [
            ("args", self.args()),
            ("summary", Some(self.summary_part())),
            ("detail", self.detail_part()),
            ("labels", Some(self.labels_part())),
        ];
        let values = parts.into_iter().filter_map(|(name, part)| {
            part.map(|MaskedPart { value, masks }| masks.values(name, &value))
        });
        values.flatten().collect()
    }
}
