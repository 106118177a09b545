//! The status as Prometheus metrics.

use std::fmt;
use std::net::SocketAddr;

use anyhow::Result;
use loopmix_daemon::http::{Method, Request, Response, Server, StatusCode};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::monitor::Monitor;
use crate::{Distribution, MailStatus, Status};

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) fn serve(address: SocketAddr, monitor: Monitor) -> Result<Server> {
    Server::start(address, move |request: Request| {
        if request.method != Method::GET || request.path != "/metrics" {
            return Response::text(StatusCode::NOT_FOUND, "try GET /metrics\n");
        }
        let mut registry = Registry::with_prefix("loopmix");
        registry.register_collector(Box::new(Scrape(monitor.status())));
        let mut page = String::new();
        match text::encode(&mut page, &registry) {
            Ok(()) => {
                Response::text(StatusCode::OK, page).with_header("content-type", CONTENT_TYPE)
            }
            Err(error) => Response::text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    })
}

#[derive(Debug)]
struct Scrape(Status);

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        page.traffic(&self.0)?;
        page.health(&self.0)?;
        self.0.mail.iter().try_for_each(|mail| page.mail(mail))?;
        page.loops(&self.0)
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn traffic(&mut self, status: &Status) -> fmt::Result {
        self.counter("received", "Datagrams that arrived.", status.received)?;
        self.counter("originated", "Packets made here.", status.originated)?;
        self.counter("forwarded", "Packets sent on.", status.forwarded)?;
        self.counter("delivered", "Packets whose path ended here.", status.delivered)?;
        self.counters("dropped", "Packets dropped.", "reason", status.dropped.clone())?;
        self.gauge("pool_packets", "Packets held now.", status.held as f64)?;
        self.gauge(
            "waiting_packets",
            "Packets that are yet to be unwrapped.",
            status.waiting as f64,
        )?;
        self.gauge("pool_capacity", "Packets that can be held.", status.pool_capacity as f64)?;
        self.histogram("lateness_seconds", "Time from deadline to sending.", &status.lateness_us)?;
        let workers =
            || status.workers.iter().enumerate().map(|(n, worker)| (n.to_string(), worker));
        let received = workers().map(|(name, worker)| (name, worker.received));
        self.counters("worker_received", "Datagrams that a worker took.", "worker", received)?;
        let loads = workers().map(|(name, worker)| (name, worker.load));
        self.gauges("worker_load_ratio", "A worker's busy part of a second.", "worker", loads)
    }

    fn health(&mut self, status: &Status) -> fmt::Result {
        self.gauge("epoch", "The current epoch.", status.epoch.into())?;
        let ahead =
            status.topology_until.map_or(-1.0, |last| f64::from(last) - f64::from(status.epoch));
        self.gauge("topology_epochs_ahead", "Later epochs whose document is here.", ahead)?;
        self.gauge(
            "filter_fill_ratio",
            "The fill of the fullest replay filter.",
            status.filter.fill,
        )?;
        let raised = |name: &&str| status.alarms.iter().any(|alarm| alarm == name);
        let alarms = Status::ALARMS.iter().map(|name| (name.to_string(), raised(name).into()));
        self.gauges("alarm", "1 while an alarm is up.", "alarm", alarms)
    }

    fn loops(&mut self, Status { loops, .. }: &Status) -> fmt::Result {
        self.counter("loops_sent", "Loops sent.", loops.sent)?;
        self.counter("loops_returned", "Loops back in time.", loops.returned)?;
        self.counter("loops_lost", "Loops not back in time.", loops.lost)?;
        self.gauge(
            "loops_returning_ratio",
            "The returning part of recent loops.",
            loops.returning,
        )?;
        self.gauge("loop_rate", "Loops sent per second.", loops.rate)?;
        self.histogram("loop_latency_seconds", "The round trip of loops.", &loops.latency_us)?;
        let nodes = || loops.nodes.iter().map(|node| (node.name.clone(), node));
        let losses =
            nodes().map(|(name, node)| (name, f64::from(node.lost) / f64::from(node.loops)));
        self.gauges("loop_loss_ratio", "The loss of recent loops through a node.", "node", losses)?;
        let suspects = nodes().map(|(name, node)| (name, node.suspect.into()));
        self.gauges("loop_suspect", "1 if a node loses more than its layer.", "node", suspects)
    }

    fn mail(&mut self, mail: &MailStatus) -> fmt::Result {
        self.gauge("accounts", "Registered users.", mail.accounts as f64)?;
        self.gauge("mail_stored_packets", "Packets in mailboxes.", mail.stored as f64)?;
        self.counter("mail_expired", "Packets deleted for their age.", mail.expired)?;
        self.counter("pulls", "Pulls answered.", mail.pulls)?;
        self.counter("late_pulls", "Pulls that the store was too slow for.", mail.late_pulls)
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        metric.encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    fn gauge(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (String, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        values.into_iter().try_for_each(|(key, value)| {
            family
                .encode_family(&[(label, key)])?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        mut values: impl Iterator<Item = (String, f64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        values.try_for_each(|(key, value)| {
            family.encode_family(&[(label, key)])?.encode_gauge(&value)
        })
    }

    fn histogram(&mut self, name: &str, help: &str, micros: &Distribution) -> fmt::Result {
        let seconds = |&(limit, count): &(u64, u64)| match limit {
            u64::MAX => (f64::MAX, count),
            limit => (limit as f64 / 1e6, count),
        };
        let buckets: Vec<_> = micros.buckets.iter().map(seconds).collect();
        let sum = micros.mean * micros.count as f64 / 1e6;
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(sum, micros.count, &buckets, None)
    }
}
