//! Changing the workspace from outside: its people, its channels and its faults.

use std::collections::BTreeMap;

use super::{
    directory::{Channel, User},
    faults::Fault,
    handle::StandIn,
};

impl StandIn {
    /// Changes a person, adding them first if they are new.
    pub fn edit_user(&self, id: &str, edit: impl FnOnce(&mut User)) {
        self.change(|workspace| {
            let entry = workspace.directory.users.entry(id.to_owned());
            edit(entry.or_insert_with(|| User::new(id, id)));
        });
    }

    /// Changes a channel, adding it first, with the bot in it, if it is new.
    pub fn edit_channel(&self, id: &str, edit: impl FnOnce(&mut Channel)) {
        self.change(|workspace| {
            let entry = workspace.directory.channels.entry(id.to_owned());
            edit(entry.or_insert_with(|| Channel::new(id, id)));
        });
    }

    pub fn set_group(&self, id: &str, members: &[&str]) {
        let members = members.iter().map(|member| (*member).to_owned()).collect();
        self.change(|workspace| workspace.directory.groups.insert(id.to_owned(), members));
    }

    pub fn users(&self) -> Vec<User> {
        self.workspace().directory.users.values().cloned().collect()
    }

    pub fn groups(&self) -> BTreeMap<String, Vec<String>> {
        self.workspace().directory.groups.clone()
    }

    pub fn channels(&self) -> Vec<Channel> {
        let workspace = self.workspace();
        workspace.directory.channels.values().cloned().collect()
    }

    /// Where several faults match a call, the earliest applies.
    pub fn inject(&self, fault: Fault) {
        self.change(|workspace| workspace.faults.push(fault));
    }

    /// Also lets go of the calls that hang or are held.
    pub fn clear_faults(&self) {
        self.change(|workspace| {
            workspace.faults.clear();
            workspace.faults_cleared.cancel();
            workspace.faults_cleared = Default::default();
        });
    }
}
