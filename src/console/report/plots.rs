//! Inline SVG. Widths are in percent and heights in pixels, so labels keep their size on a phone.

use maud::{Markup, html};

use super::tally::{Outcomes, SERIES};
use crate::console::view::text;

const HEIGHT: f64 = 170.0;
const TOP: f64 = 18.0;
const MOST_LABELS: usize = 5;

fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// An even, round number that is at least `most`.
fn ceiling(most: u64) -> u64 {
    let unit = 10_u64.pow(most.max(1).ilog10());
    let steps = [2, 4, 6, 8, 10].map(|step| unit.saturating_mul(step));
    steps.into_iter().find(|top| *top >= most).unwrap_or(most)
}

/// Each series with its count and the sum of those before it.
fn stacked(counts: &Outcomes) -> impl Iterator<Item = (&'static str, &'static str, u64, u64)> {
    let parts = SERIES.into_iter().zip(counts.0);
    let parts = parts.scan(0, |before, ((tone, name), count)| {
        *before += count;
        Some((tone, name, count, *before - count))
    });
    parts.filter(|(_, _, count, _)| *count > 0)
}

pub fn legend(totals: &Outcomes) -> Markup {
    html! {
        ul.legend { @for ((tone, name), count) in SERIES.into_iter().zip(totals.0) {
            li.(tone) { (name) " " b { (text::number(count)) } }
        } }
    }
}

pub fn columns(description: &str, columns: &[(String, Outcomes)]) -> Markup {
    let most = columns.iter().map(|(_, counts)| counts.total()).max();
    let top = ceiling(most.unwrap_or(0));
    let y = |count: u64| TOP + HEIGHT * (1.0 - count as f64 / top as f64);
    let slot = 0.94 / columns.len().max(1) as f64;
    let width = (slot * 0.7).min(0.08);
    let label_every = columns.len().div_ceil(MOST_LABELS).max(1);
    html! {
        svg.plot height=(TOP + HEIGHT + 22.0) role="img" aria-label=(description) {
            @for level in [0, top / 2, top] {
                line x1="0" x2="100%" y1=(y(level)) y2=(y(level)) {}
                text x="0" y=(y(level) - 4.0) { (text::number(level)) }
            }
            @for (place, (label, counts)) in columns.iter().enumerate() {
                @let middle = 0.06 + slot * (place as f64 + 0.5);
                @for (tone, name, count, before) in stacked(counts) {
                    rect.(tone) x=(percent(middle - width / 2.0)) width=(percent(width))
                        y=(format!("{:.1}", y(before + count))) height=(format!("{:.1}", y(before) - y(before + count))) {
                        title { (label) ": " (text::number(count)) " " (name.to_lowercase()) }
                    }
                }
                @if place % label_every == 0 {
                    line x1=(percent(middle)) x2=(percent(middle)) y1=(y(0)) y2=(y(0) + 5.0) {}
                    text x=(percent(middle)) y=(TOP + HEIGHT + 17.0) text-anchor="middle" { (label) }
                }
            }
        }
    }
}

fn part_of(most: u64, count: u64) -> String {
    percent(count as f64 / most.max(1) as f64)
}

/// Beside figures that say the same, so screen readers skip it.
pub fn bar(count: u64, most: u64) -> Markup {
    html! { svg.plot height="10" aria-hidden="true" { rect width=(part_of(most, count)) height="10" rx="2" {} } }
}

pub fn stacked_bar(counts: &Outcomes, most: u64) -> Markup {
    html! {
        svg.plot height="10" aria-hidden="true" { @for (tone, _, count, before) in stacked(counts) {
            rect.(tone) x=(part_of(most, before)) width=(part_of(most, count)) height="10" {}
        } }
    }
}
