//! A range of whole days in the viewer's zone.

use jiff::{ToSpan, civil::Date};
use maud::{Markup, html};
use pausegate_wire::{text::shortened, time::Time};

use super::clock::Clock;
use crate::console::{
    failure::{Failure, PageResult},
    form::typed,
};

/// Both ends are included, and either may be open.
#[derive(Clone, Copy, Default)]
pub struct Period {
    pub from: Option<Date>,
    pub to: Option<Date>,
}

fn date(text: &str) -> PageResult<Option<Date>> {
    let Some(text) = typed(text) else {
        return Ok(None);
    };
    let date = text.parse::<Date>().ok();
    let date = date.filter(|date| (1970..9000).contains(&date.year()));
    date.map(Some).ok_or_else(|| {
        let text = shortened(&text, 40);
        Failure::bad_request(format!(
            "{text:?} is not a date from 1970 on: write it like 2030-01-31"
        ))
    })
}

impl Period {
    pub fn read(from: &str, to: &str) -> PageResult<Self> {
        let (from, to) = (date(from)?, date(to)?);
        if from.zip(to).is_some_and(|(from, to)| from > to) {
            return Err(Failure::bad_request(
                "the period ends before it starts: swap the dates",
            ));
        }
        Ok(Self { from, to })
    }

    /// Its first instant, and the first instant after it.
    pub fn bounds(&self, clock: &Clock) -> PageResult<(Option<Time>, Option<Time>)> {
        Ok((
            self.from.map(|day| clock.start_of(day)).transpose()?,
            self.to.map(|day| clock.end_of(day)).transpose()?,
        ))
    }
}

pub fn date_boxes(from: &str, to: &str) -> Markup {
    html! {
        label { "From" input type="date" name="from" value=(from); }
        label { "To" input type="date" name="to" value=(to); }
    }
}

/// A link for each of the usual periods. `start` is the address up to its dates.
pub fn presets(clock: &Clock, start: &str) -> Markup {
    let today = clock.today();
    let last_month = today.first_of_month().saturating_sub(1.day());
    let presets = [
        ("Last 7 days", today.saturating_sub(6.days()), today),
        ("This month", today.first_of_month(), today),
        ("Last month", last_month.first_of_month(), last_month),
        ("This year", today.first_of_year(), today),
    ];
    html! {
        p.meta.periods { @for (name, from, to) in presets { a href={ (start) "from=" (from) "&to=" (to) } { (name) } } }
    }
}
