//! Prometheus metrics. Every label is a word of ours, or a policy's name, whose alphabet the
//! engine restricts.

use std::time::Duration;

use arpeggio_engine::{Decision, PolicyInfo, model::Switches};
use arpeggio_pcf::{Counts, Operation, Peer};
use prometheus_client::{
    encoding::{EncodeLabelSet, text},
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

type Counters<const LABELS: usize> = Family<[(&'static str, &'static str); LABELS], Counter>;

pub(crate) struct Metrics {
    decisions: Counters<4>,
    faults: Counters<1>,
    decision_seconds: Histogram,
    requests: Family<Answered, Counter>,
    callbacks: Counters<2>,
    upstream_emergencies: Counters<1>,
    changes: Counters<1>,
    shadow: Counters<1>,
    pub(crate) records_written: Counter,
    pub(crate) records_dropped: Counter,
    store_seconds: Histogram,
    store_failures: Counter,
    pub(crate) served_from_memory: Counter,
    pub(crate) handshakes_failed: Counter,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    operation: &'static str,
    status: u16,
}

/// What is read off at each scrape.
pub(crate) struct Gauges<'a> {
    pub(crate) policy: &'a PolicyInfo,
    pub(crate) switches: &'a Switches,
    pub(crate) counts: Counts,
    pub(crate) policy_warnings: usize,
    /// Callbacks about emergencies, and others.
    pub(crate) undelivered: (usize, usize),
    pub(crate) unsaved: usize,
    pub(crate) is_store_well: bool,
    pub(crate) is_degraded: bool,
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = Self {
            decisions: Family::default(),
            faults: Family::default(),
            decision_seconds: Histogram::new(exponential_buckets(2e-6, 2.0, 13)),
            requests: Family::default(),
            callbacks: Family::default(),
            upstream_emergencies: Family::default(),
            changes: Family::default(),
            shadow: Family::default(),
            records_written: Counter::default(),
            records_dropped: Counter::default(),
            store_seconds: Histogram::new(exponential_buckets(125e-6, 2.0, 16)),
            store_failures: Counter::default(),
            served_from_memory: Counter::default(),
            handshakes_failed: Counter::default(),
        };
        // An alert on `increase` misses the first event of a series that did not exist.
        for kind in arpeggio_engine::DecidedBy::PROBLEM_KINDS {
            metrics.faults.get_or_create(&[("kind", kind)]).get();
        }
        for outcome in ["loaded", "refused", "rolled_back", "rolled_back_automatically"] {
            metrics.changes.get_or_create(&[("outcome", outcome)]).get();
        }
        for (peer, outcome) in
            ["smf", "af"].into_iter().flat_map(|peer| ["delivered", "refused", "failed"].map(|it| (peer, it)))
        {
            metrics.callbacks.get_or_create(&[("peer", peer), ("outcome", outcome)]).get();
        }
        for outcome in ["accepted", "refused", "failed"] {
            metrics.upstream_emergencies.get_or_create(&[("outcome", outcome)]).get();
        }
        for outcome in ["same", "different", "dropped"] {
            metrics.shadow.get_or_create(&[("outcome", outcome)]).get();
        }
        for operation in Operation::ALL.iter().map(|operation| operation.name()) {
            metrics.requests.get_or_create(&Answered { operation, status: 503 }).get();
        }
        metrics
    }
}

impl Metrics {
    pub(crate) fn decided<G>(
        &self,
        point: &'static str,
        emergency: bool,
        decision: &Decision<G>,
        took: Duration,
    ) {
        let labels = [
            ("point", point),
            ("emergency", if emergency { "true" } else { "false" }),
            ("outcome", if decision.verdict.is_ok() { "granted" } else { "rejected" }),
            ("decided_by", decision.decided_by.name()),
        ];
        self.decisions.get_or_create(&labels).inc();
        self.decision_seconds.observe(took.as_secs_f64());
        if let Some(kind) = decision.decided_by.problem_kind() {
            self.faults.get_or_create(&[("kind", kind)]).inc();
        }
    }

    pub(crate) fn answered(&self, operation: &'static str, status: u16) {
        self.requests.get_or_create(&Answered { operation, status }).inc();
    }

    pub(crate) fn called_back(&self, peer: Peer, outcome: &'static str) {
        let peer = match peer {
            Peer::Smf => "smf",
            Peer::Bsf => "bsf",
            _ => "af",
        };
        self.callbacks.get_or_create(&[("peer", peer), ("outcome", outcome)]).inc();
    }

    pub(crate) fn passed_emergency_upstream(&self, outcome: &'static str) {
        self.upstream_emergencies.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub(crate) fn policy_changed(&self, outcome: &'static str) {
        self.changes.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub(crate) fn shadowed(&self, outcome: &'static str) {
        self.shadow.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub(crate) fn exchanged(&self, took: Duration, has_succeeded: bool) {
        self.store_seconds.observe(took.as_secs_f64());
        self.store_failures.inc_by((!has_succeeded).into());
    }

    /// In the OpenMetrics text format.
    pub(crate) fn render(&self, now: &Gauges) -> String {
        let mut registry = Registry::with_prefix("arpeggio");
        registry.register("decisions", "Decisions, by outcome and by who decided", self.decisions.clone());
        registry.register(
            "faults",
            "Decisions that a guard or the fallback had to make",
            self.faults.clone(),
        );
        registry.register(
            "decision_seconds",
            "Time of one decision, guards included",
            self.decision_seconds.clone(),
        );
        registry.register(
            "requests",
            "Requests on N7 and N5; 503 means shed, or that the store is down",
            self.requests.clone(),
        );
        registry.register("callbacks", "Tries of callbacks", self.callbacks.clone());
        registry.register(
            "upstream_emergencies",
            "Emergency requests that were passed to the upstream PCF",
            self.upstream_emergencies.clone(),
        );
        registry.register("policy_changes", "Loads, refusals and rollbacks", self.changes.clone());
        registry.register(
            "shadow_decisions",
            "Decisions that were put to the shadow policy",
            self.shadow.clone(),
        );
        registry.register("store_seconds", "Time of one exchange with the store", self.store_seconds.clone());
        for (name, help, counter) in [
            ("decision_log_records", "Records in the decision log", &self.records_written),
            ("decision_log_dropped", "Records that could not be written", &self.records_dropped),
            ("store_failures", "Exchanges with the store that failed", &self.store_failures),
            (
                "served_from_memory",
                "Changes that went ahead before the store had them",
                &self.served_from_memory,
            ),
            ("tls_handshakes_failed", "On the service interface", &self.handshakes_failed),
        ] {
            registry.register(name, help, counter.clone());
        }

        let PolicyInfo { name, version, digest, settings_digest, .. } = now.policy;
        let labels =
            [("name", name), ("version", version), ("digest", digest), ("settings_digest", settings_digest)];
        let policy = Family::<_, Gauge>::default();
        policy.get_or_create(&labels.map(|(label, value)| (label, value.clone()))).set(1);
        registry.register("policy_info", "The active policy", policy);

        let switches = Family::<_, Gauge>::default();
        for name in now.policy.switches.iter().chain(now.switches.iter()) {
            switches.get_or_create(&[("name", name.to_owned())]).set(now.switches.contains(name).into());
        }
        registry.register("switch", "1 while a switch is on", switches);

        for (name, help, value) in [
            ("sessions", "PDU sessions", now.counts.sessions),
            ("emergency_sessions", "Emergency PDU sessions", now.counts.emergency_sessions),
            ("app_sessions", "Application sessions", now.counts.app_sessions),
            (
                "policy_warnings",
                "Kinds of answer that the guards correct in the active policy",
                now.policy_warnings,
            ),
            ("undelivered", "Callbacks that wait or are on their way", now.undelivered.0 + now.undelivered.1),
            ("undelivered_emergencies", "Those of them that are about an emergency", now.undelivered.0),
            ("store_up", "0 while the store is full, slow or down", now.is_store_well.into()),
            ("store_unsaved_sessions", "Sessions with changes that the store does not have", now.unsaved),
            ("degraded", "1 while /readyz names a problem", now.is_degraded.into()),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode(&mut page, &registry);
        page
    }
}
