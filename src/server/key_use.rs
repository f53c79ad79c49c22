//! The gauges of each key's use of its budget.

use metrics::{describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::store::Usage;

/// Only the keys that use most get a series, however many there are.
const MOST_SERIES: usize = 100;

/// They have a recorder of their own for each scrape, since the lasting one would go on reporting a
/// key that is long gone.
pub fn render(largest_first: &[(String, Usage)], budget: usize) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    with_local_recorder(&recorder, || {
        describe_gauge!("pausegate_key_budget_bytes", "What each key may store");
        describe_gauge!(
            "pausegate_key_stored_bytes",
            "What counts against a key's budget"
        );
        describe_gauge!(
            "pausegate_key_kept_bytes",
            "What counts against a key's half of Redis's memory"
        );
        gauge!("pausegate_key_budget_bytes").set(budget as f64);
        for (key, usage) in largest_first.iter().take(MOST_SERIES) {
            gauge!("pausegate_key_stored_bytes", "key" => key.clone()).set(usage.open as f64);
            gauge!("pausegate_key_kept_bytes", "key" => key.clone()).set(usage.kept() as f64);
        }
    });
    recorder.handle().render()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_largest_keys_have_a_series_and_none_outlasts_its_key() {
        let series = |text: &str| text.matches("pausegate_key_stored_bytes{").count();
        let usage = |open| Usage {
            open,
            ..Usage::default()
        };
        let keys = Vec::from_iter((0..500).rev().map(|n| (format!("k{n}"), usage(n))));
        let many = render(&keys, 1000);
        assert_eq!(series(&many), MOST_SERIES);
        assert!(many.contains("{key=\"k499\"} 499") && many.contains("{key=\"k400\"} 400"));
        assert_eq!(series(&render(&[], 1000)), 0);
    }
}
