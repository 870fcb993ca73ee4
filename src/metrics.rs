//! The metrics of the relay. The allocator, the audit log and the policy's watcher have their own.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    Result,
};

/// From a cached id to a slow report, in seconds.
const BUCKETS: [f64; 13] = [
    0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0,
];

/// One in a gauge, for as long as it lives.
pub struct Count(IntGauge);

impl Count {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Count {
    fn drop(&mut self) {
        self.0.dec();
    }
}

pub struct PoolMetrics {
    pub size: IntGauge,
    pub busy: IntGauge,
    pub idle: IntGauge,
    pub kept: IntGauge,
    pub waiting: IntGauge,
    pub wait: Histogram,
    pub timeouts: IntCounter,
    pub opened: IntCounter,
    pub lanes: IntGauge,
    pub lane_stalls: IntCounter,
}

impl PoolMetrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let make = Maker(registry);
        let connections = opts("pool_connections", "Connections to Postgres, by state.");
        let connections = make.keep(IntGaugeVec::new(connections, &["state"]))?;
        Ok(Self {
            size: make.gauge(
                "pool_size",
                "The most connections that clients take turns on.",
            )?,
            busy: connections.with_label_values(&["busy"]),
            idle: connections.with_label_values(&["idle"]),
            kept: connections.with_label_values(&["kept"]),
            waiting: make.gauge("pool_waiting", "Clients that wait for a connection.")?,
            wait: make.histogram(
                "pool_wait_seconds",
                "Waits of clients that found no idle connection.",
            )?,
            timeouts: make.counter(
                "pool_timeouts_total",
                "Waits for a connection that ran out.",
            )?,
            opened: make.counter(
                "pool_connections_opened_total",
                "Connections opened to Postgres.",
            )?,
            lanes: make.gauge("lanes", "Connections that now carry shared reads.")?,
            lane_stalls: make
                .counter("lane_stalls_total", "Lanes ended by a slow or large read.")?,
        })
    }
}

pub struct ClientMetrics {
    pub clients: IntGauge,
    pub logins: IntCounter,
    pub failed_logins: IntCounter,
    pub succeeded: IntCounter,
    pub failed: IntCounter,
    pub refused: IntCounter,
    pub local: IntCounter,
    pub shared: IntCounter,
    pub bypassed: IntCounter,
    pub latency: Histogram,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
}

impl ClientMetrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let make = Maker(registry);
        let by_outcome = |name, help| make.keep(IntCounterVec::new(opts(name, help), &["outcome"]));
        let logins = by_outcome("logins_total", "Attempts to log in, by outcome.")?;
        let statements = by_outcome("statements_total", "Clients' statements, by outcome.")?;
        Ok(Self {
            clients: make.gauge("clients", "Clients that are logged in.")?,
            logins: logins.with_label_values(&["ok"]),
            failed_logins: logins.with_label_values(&["failed"]),
            succeeded: statements.with_label_values(&["ok"]),
            failed: statements.with_label_values(&["failed"]),
            refused: statements.with_label_values(&["refused"]),
            local: make.counter(
                "local_statements_total",
                "Statements answered without Postgres.",
            )?,
            shared: make.counter(
                "shared_statements_total",
                "Statements answered through a lane.",
            )?,
            bypassed: make.counter("bypassed_statements_total", "Statements sent on unchecked.")?,
            latency: make.histogram(
                "request_seconds",
                "Time from a request to its ReadyForQuery.",
            )?,
            cache_hits: make.counter(
                "guard_cache_hits_total",
                "Statements whose shape was known.",
            )?,
            cache_misses: make.counter(
                "guard_cache_misses_total",
                "Statements that had to be parsed.",
            )?,
        })
    }
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("turnstile")
}

struct Maker<'a>(&'a Registry);

impl Maker<'_> {
    fn keep<M: Collector + Clone + 'static>(&self, metric: Result<M>) -> Result<M> {
        let metric = metric?;
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.keep(IntCounter::with_opts(opts(name, help)))
    }

    fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.keep(IntGauge::with_opts(opts(name, help)))
    }

    fn histogram(&self, name: &str, help: &str) -> Result<Histogram> {
        self.keep(Histogram::with_opts(
            HistogramOpts::from(opts(name, help)).buckets(BUCKETS.to_vec()),
        ))
    }
}
