//! The status as Prometheus metrics.

use std::net::TcpListener;

use anyhow::Result;
use loopmix_base::http::{Method, Request, Response, Server, StatusCode};
use loopmix_protocol::histogram::Distribution;
use loopmix_provider::MailStatus;
use loopmix_router::{ControlStatus, LinkLoss};
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{TEXT_FORMAT, TextEncoder};

use crate::status::Status;
use crate::status_collector::StatusCollector;

pub(crate) fn serve(listener: TcpListener, collector: StatusCollector) -> Result<Server> {
    Server::start(listener, move |request: Request| {
        if request.method != Method::GET || request.path != "/metrics" {
            return Response::text(StatusCode::NOT_FOUND, "try GET /metrics\n");
        }
        match TextEncoder::new().encode_to_string(&Page::of(&collector.status()).0) {
            Ok(page) => {
                Response::text(StatusCode::OK, page).with_header("content-type", TEXT_FORMAT)
            }
            Err(error) => Response::text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    })
}

struct Page(Vec<MetricFamily>);

impl Page {
    fn of(status: &Status) -> Self {
        let mut page = Self(Vec::new());
        page.traffic(status);
        page.workers(status);
        page.health(status);
        page.loops(status);
        status.mail.iter().for_each(|mail| page.mail(mail));
        page
    }

    fn traffic(&mut self, status: &Status) {
        self.count("received", "Datagrams that arrived.", status.received);
        self.count("originated", "Packets made here.", status.originated);
        self.count("forwarded", "Packets sent on.", status.forwarded);
        self.count("delivered", "Packets whose path ended here.", status.delivered);
        let dropped = status.dropped.iter().map(|(why, &n)| labelled("reason", why, counter(n)));
        self.counters("dropped", "Packets dropped.", dropped);
        self.level("pool_packets", "Packets held now.", status.held as f64);
        self.level("waiting_packets", "Packets yet to be unwrapped.", status.waiting as f64);
        self.level("pool_capacity", "Packets that can be held.", status.pool_capacity as f64);
        self.histogram("lateness_seconds", "Time from deadline to sending.", &status.lateness_us);
    }

    fn workers(&mut self, status: &Status) {
        let workers = || status.workers.iter().enumerate();
        let received = workers().map(|(n, worker)| labelled("worker", n, counter(worker.received)));
        self.counters("worker_received", "Datagrams that a worker took.", received);
        let loads = workers().map(|(n, worker)| labelled("worker", n, gauge(worker.load)));
        self.gauges("worker_load_ratio", "A worker's busy part of a second.", loads);
        let used = workers().map(|(n, worker)| labelled("worker", n, gauge(worker.capacity_used)));
        self.gauges("worker_capacity_used_ratio", "The share of a worker's capacity in use.", used);
    }

    fn health(&mut self, status: &Status) {
        self.level("uptime_seconds", "Time since the start.", status.uptime_seconds as f64);
        self.level("epoch", "The current epoch.", status.epoch.into());
        let ahead =
            status.topology_until.map_or(-1.0, |last| f64::from(last) - f64::from(status.epoch));
        self.level("topology_epochs_ahead", "Later epochs whose document is here.", ahead);
        self.level("filter_fill_ratio", "The fill of the fullest filter.", status.filter.fill);
        let raised = |name| gauge(status.alarms.iter().any(|alarm| alarm == name).into());
        let alarms = ControlStatus::ALARMS.map(|name| labelled("alarm", name, raised(name)));
        self.gauges("alarm", "1 while an alarm is up.", alarms);
    }

    fn loops(&mut self, Status { loops, .. }: &Status) {
        self.count("loops_sent", "Loops sent.", loops.summary.sent);
        self.count("loops_returned", "Loops back in time.", loops.summary.returned);
        self.count("loops_lost", "Loops not back in time.", loops.summary.lost);
        self.level("loops_returning_ratio", "The returning part of recent loops.", loops.returning);
        self.level("loop_rate", "Loops sent per second.", loops.rate);
        self.histogram(
            "loop_latency_seconds",
            "The round trip of loops.",
            &loops.summary.latency_us,
        );
        let nodes = || loops.nodes.iter();
        let losses = nodes().map(|node| labelled("node", &node.name, gauge(node.loss())));
        self.gauges("loop_loss_ratio", "The loss of recent loops through a node.", losses);
        let suspects = nodes().map(|node| labelled("node", &node.name, gauge(node.suspect.into())));
        self.gauges("loop_suspect", "1 if a node loses more than its layer.", suspects);
        let name = |link: &LinkLoss| format!("{} to {}", link.from, link.to);
        let links = loops.suspect_links.iter().map(|link| labelled("link", name(link), gauge(1.0)));
        self.gauges("loop_suspect_link", "1 for a link that loses more than the others.", links);
        self.level("loops_late_ratio", "The share of recent loops that were held up.", loops.late);
    }

    fn mail(&mut self, mail: &MailStatus) {
        self.level("accounts", "Registered users.", mail.accounts as f64);
        self.level("mail_stored_packets", "Packets in mailboxes.", mail.stored as f64);
        self.count("mail_expired", "Packets deleted for their age.", mail.expired);
        self.count("mail_lost", "Stored packets that a failover has lost.", mail.lost);
        self.count("pulls", "Pulls answered.", mail.pulls);
        self.count("late_pulls", "Pulls that the store was too slow for.", mail.late_pulls);
        self.count("mail_written", "Packets moved from the spool to the store.", mail.written);
        self.count("unsent_answers", "Datagrams of answers not sent.", mail.unsent_answers);
    }

    fn count(&mut self, name: &str, help: &str, value: u64) {
        self.counters(name, help, [counter(value)]);
    }

    fn level(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [gauge(value)]);
    }

    fn counters(&mut self, name: &str, help: &str, metrics: impl IntoIterator<Item = Metric>) {
        self.add(&format!("{name}_total"), help, MetricType::COUNTER, Vec::from_iter(metrics));
    }

    fn gauges(&mut self, name: &str, help: &str, metrics: impl IntoIterator<Item = Metric>) {
        self.add(name, help, MetricType::GAUGE, Vec::from_iter(metrics));
    }

    fn histogram(&mut self, name: &str, help: &str, micros: &Distribution) {
        // The encoder adds the bucket that has no limit.
        let limited = micros.buckets.iter().filter(|(limit, _)| *limit < u64::MAX);
        let buckets = limited.scan(0, |total, &(limit, count)| {
            *total += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(limit as f64 / 1e6);
            bucket.set_cumulative_count(*total);
            Some(bucket)
        });
        let mut histogram = Histogram::default();
        let mut metric = Metric::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(micros.count);
        histogram.set_sample_sum(micros.mean * micros.count as f64 / 1e6);
        metric.set_histogram(histogram);
        self.add(name, help, MetricType::HISTOGRAM, vec![metric]);
    }

    /// The format has no way to write a family without members.
    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("loopmix_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(metrics);
            self.0.push(family);
        }
    }
}

fn counter(value: u64) -> Metric {
    let mut counter = Counter::default();
    let mut metric = Metric::default();
    counter.set_value(value as f64);
    metric.set_counter(counter);
    metric
}

fn gauge(value: f64) -> Metric {
    let mut gauge = Gauge::default();
    gauge.set_value(value);
    Metric::from_gauge(gauge)
}

fn labelled(name: &str, value: impl ToString, mut metric: Metric) -> Metric {
    let mut label = LabelPair::default();
    label.set_name(name.into());
    label.set_value(value.to_string());
    metric.set_label(vec![label]);
    metric
}
