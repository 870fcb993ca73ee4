//! Each counter's metrics, read when they are scraped, so that taking an id pays nothing for them.

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Opts, Registry};

use super::CounterStatus;

type Series = (&'static str, &'static str, fn(&CounterStatus) -> f64);

const TOTALS: [Series; 6] = [
    ("issued_total", "Ids handed out from reserved blocks", |s| {
        s.totals.issued as f64
    }),
    ("refills_total", "Reservations committed", |s| {
        s.totals.refills as f64
    }),
    (
        "refill_seconds_total",
        "Time spent on those reservations",
        |s| s.totals.refill_time.as_secs_f64(),
    ),
    ("refill_failures_total", "Reservations that failed", |s| {
        s.totals.failures as f64
    }),
    (
        "waits_total",
        "Requests that waited for a reservation",
        |s| s.totals.waits as f64,
    ),
    (
        "rewinds_total",
        "Times the counter was found below ids in use",
        |s| s.totals.rewinds as f64,
    ),
];

const GAUGES: [Series; 2] = [
    ("block_size", "Ids asked for in the last block", |s| {
        s.block_size as f64
    }),
    (
        "range_used_ratio",
        "Share of the key's range that is used",
        |s| s.share_used,
    ),
];

struct Metrics<F> {
    status: F,
    descriptions: Vec<Desc>,
}

pub fn register(
    registry: &Registry,
    status: impl Fn() -> Vec<CounterStatus> + Send + Sync + 'static,
) {
    let registered = collectors(&[]).and_then(|collectors| {
        let descriptions = collectors
            .iter()
            .flat_map(|one| one.desc())
            .cloned()
            .collect();
        registry.register(Box::new(Metrics {
            status,
            descriptions,
        }))
    });
    if let Err(error) = registered {
        tracing::warn!(%error, "the metrics of ids are not available");
    }
}

fn collectors(counters: &[CounterStatus]) -> prometheus::Result<Vec<Box<dyn Collector>>> {
    let options = |name, help| Opts::new(name, help).namespace("turnstile_ids");
    let mut collectors = Vec::<Box<dyn Collector>>::new();
    for (name, help, value) in TOTALS {
        let totals = CounterVec::new(options(name, help), &["counter"])?;
        for counter in counters {
            totals
                .with_label_values(&[&counter.name])
                .inc_by(value(counter));
        }
        collectors.push(Box::new(totals));
    }
    for (name, help, value) in GAUGES {
        let gauges = GaugeVec::new(options(name, help), &["counter"])?;
        for counter in counters {
            gauges
                .with_label_values(&[&counter.name])
                .set(value(counter));
        }
        collectors.push(Box::new(gauges));
    }
    Ok(collectors)
}

impl<F: Fn() -> Vec<CounterStatus> + Send + Sync> Collector for Metrics<F> {
    fn desc(&self) -> Vec<&Desc> {
        self.descriptions.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let collectors = collectors(&(self.status)()).unwrap_or_default();
        collectors.iter().flat_map(|one| one.collect()).collect()
    }
}
