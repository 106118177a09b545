//! A plan as text.

use super::node::NodePlan;
use super::{CapacityPlan, Percentiles, Speeds};

impl std::fmt::Display for CapacityPlan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Percentiles { p50, p90, p99 } = self.latency_ms;
        let bits = self.entropy_bits;
        writeln!(f, "mean delay  {:.3} ms at each hop", self.mean_delay_ms)?;
        writeln!(
            f,
            "entropy     {bits:.1} bits: each mix hides a packet among about {:.0}",
            bits.exp2()
        )?;
        writeln!(
            f,
            "latency     median {p50:.0} ms, 90% within {p90:.0} ms, 99% within {p99:.0} ms"
        )?;
        writeln!(
            f,
            "            plus network transit, and the wait for the recipient's next pull"
        )?;
        let Speeds { core_rate, users_per_core, store_rate } = self.speeds;
        writeln!(
            f,
            "one core    forwards {core_rate:.0} packets/s, or serves {users_per_core:.0} users at the default rates"
        )?;
        writeln!(f, "a store     saves and fetches {store_rate:.0} packets/s")?;
        let limit = self.provider_limit.name();
        writeln!(f, "providers   {} needed; the first limit is {limit}", self.providers_needed)?;
        writeln!(
            f,
            "\nmost users for one provider, projected from one core and with half in reserve"
        )?;
        for (limit, users) in &self.users_per_provider {
            writeln!(f, "  by {:25}{users:12}", limit.name())?;
        }
        writeln!(f, "\n{:30}{:>12}{:>15}", "", "each mix", "each provider")?;
        let count = "how many (mixes: in a layer)";
        writeln!(f, "{count:30}{:12}{:15}", self.mixes_per_layer, self.providers)?;
        type Figure = fn(&NodePlan) -> f64;
        let rows: [(&str, Figure); 11] = [
            ("load, packets/s", |node| node.packets_per_second),
            ("packets held, on average", |node| node.pool_mean),
            ("cores, for twice that load", |node| node.cores as f64),
            ("packet buffers, MiB at most", |node| node.frames_mib as f64),
            ("replay filters, MiB", |node| node.filter_mib as f64),
            ("other tables, MiB at most", |node| node.other_tables_mib as f64),
            ("accounts and spool, MiB", |node| node.users_mib as f64),
            ("traffic in, Mbit/s", |node| node.megabits_in.ceil()),
            ("traffic out, Mbit/s", |node| node.megabits_out.ceil()),
            ("set dataplane.held_packets to", |node| node.held_packets as f64),
            ("set dataplane.max_rate to", |node| node.max_rate as f64),
        ];
        rows.iter().try_for_each(|(label, value)| {
            writeln!(f, "{label:30}{:12.0}{:15.0}", value(&self.mix), value(&self.provider))
        })?;
        writeln!(f, "{:30}{:27}", "set users.buffer to", self.provider.buffer)
    }
}
