//! The lanes of the job queue. A job waits only for others in its own lane.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LaneClass {
    Post,
    Copy,
    Notify,
    Address,
    Email,
    Update,
    Tell,
    Home,
    Deliver,
    Timer,
    Retire,
    Upkeep,
}

impl LaneClass {
    pub const ALL: [Self; 12] = [
        Self::Post,
        Self::Copy,
        Self::Notify,
        Self::Address,
        Self::Email,
        Self::Update,
        Self::Tell,
        Self::Home,
        Self::Deliver,
        Self::Timer,
        Self::Retire,
        Self::Upkeep,
    ];

    /// As it is stored, and as metrics name it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Post => "post",
            Self::Copy => "copy",
            Self::Notify => "notify",
            Self::Address => "address",
            Self::Email => "email",
            Self::Update => "update",
            Self::Tell => "tell",
            Self::Home => "home",
            Self::Deliver => "deliver",
            Self::Timer => "timer",
            Self::Retire => "retire",
            Self::Upkeep => "upkeep",
        }
    }

    /// How many jobs of one lane a replica runs at once.
    pub fn slots(self) -> usize {
        match self {
            Self::Post | Self::Copy => 1,
            // Some mail servers allow a client only three connections.
            Self::Email | Self::Update | Self::Home => 2,
            Self::Notify => 4,
            Self::Tell => 8,
            Self::Address | Self::Deliver => 16,
            Self::Timer | Self::Retire | Self::Upkeep => 32,
        }
    }

    /// Whether each of its lanes posts in one channel, at `slack.post_interval`.
    pub fn is_paced(self) -> bool {
        matches!(self, Self::Post | Self::Copy)
    }

    /// Whether its lanes are slow and serve several keys, so that one key could starve the others.
    pub fn takes_turns(self) -> bool {
        matches!(
            self,
            Self::Post | Self::Copy | Self::Deliver | Self::Address
        )
    }

    /// Whether its one lane serves many people and channels, whom one failure must not hold up.
    pub fn is_shared(self) -> bool {
        matches!(self, Self::Tell | Self::Notify)
    }

    /// The lane for one channel or one target.
    pub fn of(self, name: &str) -> Lane {
        Lane {
            class: self,
            name: name.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane {
    pub class: LaneClass,
    name: String,
}

impl From<LaneClass> for Lane {
    fn from(class: LaneClass) -> Self {
        class.of("")
    }
}

impl Lane {
    /// `None` for a class that only a newer Pausegate knows.
    pub fn parse(stored: &str) -> Option<Self> {
        let (class, name) = stored.split_once(':')?;
        let class = LaneClass::ALL.into_iter().find(|it| it.name() == class)?;
        Some(class.of(name))
    }
}

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.class.name(), self.name)
    }
}
