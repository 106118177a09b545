//! Capacity planning: the delay, entropy and each node's resources for a number of users.

mod node;
mod provider;
mod request;
mod text;

use std::collections::BTreeMap;

use loopmix_base::config::Span;
use loopmix_os::sizing::frames::MOST_WORKERS;
use loopmix_protocol::{Parameters, Traffic};
use serde::Serialize;

use self::node::{Load, NodePlan};
pub use self::provider::Speeds;
use self::provider::{Limit, Providers};
pub use self::request::PlanRequest;
use crate::Impossible;
use crate::mix::steady_entropy;
use crate::stats::gamma_quantile;

/// Each round adds the nodes that the one before has found to be missing.
const MOST_ROUNDS: usize = 100;

/// A network's predicted delay and entropy, and the resources that its nodes need.
#[derive(Clone, Debug, Serialize)]
pub struct CapacityPlan {
    mean_delay_ms: f64,
    entropy_bits: f64,
    latency_ms: Percentiles,
    #[serde(flatten)]
    speeds: Speeds,
    /// As asked for, or more if those cannot carry the load.
    mixes_per_layer: u32,
    providers: u32,
    providers_needed: u32,
    provider_limit: Limit,
    users_per_provider: BTreeMap<Limit, u32>,
    mix: NodePlan,
    provider: NodePlan,
    /// Weak anonymity or exceeded limits that the operator should know of.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
}

impl PlanRequest {
    /// Works the plan out for hardware of these `speeds`. It has more nodes than asked for if each
    /// would otherwise need a setting that a node refuses, or a larger host.
    pub fn plan(&self, speeds: Speeds) -> Result<CapacityPlan, Impossible> {
        self.parameters()?;
        let mut request = self.clone();
        for _ in 0..MOST_ROUNDS {
            let parameters = request.derive_parameters()?;
            let mix = request.size_mix(&parameters, speeds.core_rate);
            let excess = mix.filter_share(&parameters).max(mix.cores as f64 / MOST_WORKERS as f64);
            let providers = Providers { request: &request, parameters: &parameters, speeds };
            let Some(needed) = providers.needed() else { break };
            if excess <= 1.0 && needed <= request.providers {
                let mut plan = request.describe(mix, &providers, needed);
                plan.warnings.extend(self.added_nodes(&plan));
                return Ok(plan);
            }
            request.mixes_per_layer =
                (f64::from(request.mixes_per_layer) * excess.max(1.0)).ceil() as u32;
            request.providers = request.providers.max(needed);
        }
        Err(Impossible(
            "no number of nodes can carry that; lower the rates or the target, or give the providers larger hosts".into(),
        ))
    }

    fn size_mix(&self, parameters: &Parameters, core_rate: f64) -> NodePlan {
        let rate = self.mix_rate();
        let load = Load {
            cores: rate / core_rate,
            unwrapped: rate,
            delayed: rate,
            tags: rate,
            datagrams_in: rate,
            datagrams_out: rate,
            ..Load::default()
        };
        NodePlan::new(&load, parameters)
    }

    fn describe(
        &self,
        mix: NodePlan,
        providers: &Providers,
        providers_needed: u32,
    ) -> CapacityPlan {
        let delay = providers.parameters.mean_delay.as_secs_f64();
        let [p50, p90, p99] =
            [0.5, 0.9, 0.99].map(|chance| 1e3 * delay * gamma_quantile(self.delays(), chance));
        let users_per_provider = providers.most_users(self.providers);
        let tightest = users_per_provider.iter().min_by_key(|&(_, users)| users);
        CapacityPlan {
            mean_delay_ms: 1e3 * delay,
            entropy_bits: steady_entropy(mix.pool_mean),
            latency_ms: Percentiles { p50, p90, p99 },
            speeds: providers.speeds,
            mixes_per_layer: self.mixes_per_layer,
            providers: self.providers,
            providers_needed,
            provider_limit: tightest.map_or(Limit::Memory, |(&limit, _)| limit),
            users_per_provider,
            provider: providers
                .size(f64::from(self.users) / f64::from(self.providers), self.providers),
            warnings: self.weaknesses(&mix, providers.parameters),
            mix,
        }
    }

    fn weaknesses(&self, mix: &NodePlan, parameters: &Parameters) -> Vec<String> {
        let mut warnings = Vec::new();
        if mix.pool_mean < 2.0 {
            warnings.push(format!(
                "on average {:.2} packets wait at a mix, under 2, so packets are easy to trace; \
                 raise the target or use fewer mixes per layer",
                mix.pool_mean
            ));
        }
        let sent_per_delay = self.user_rate() * parameters.mean_delay.as_secs_f64();
        let advised = Traffic::advised_mean_delay(self.user_rate());
        if parameters.mean_delay < advised {
            warnings.push(format!(
                "a client sends {sent_per_delay:.2} packets per mean delay, under the 2 that the \
                 Loopix paper advises, so senders are easier to tell apart; raise the clients' rates, \
                 or the target to --latency {}",
                Span(advised * self.delays()).to_string().replace(' ', "")
            ));
        }
        warnings
    }

    fn added_nodes(&self, plan: &CapacityPlan) -> impl Iterator<Item = String> + use<> {
        let mixes = (plan.mixes_per_layer > self.mixes_per_layer).then(|| {
            format!(
                "the plan has {} mixes in each layer, not {}, since a mix has at most {MOST_WORKERS} \
                 workers and its replay filter records at most 4 billion packets; a shorter --epoch helps with the filter",
                plan.mixes_per_layer, self.mixes_per_layer
            )
        });
        let providers = (plan.providers > self.providers).then(|| {
            format!(
                "the plan has {} providers, not {}, since each is limited by its {}; to need fewer, {}",
                plan.providers,
                self.providers,
                plan.provider_limit.name(),
                plan.provider_limit.remedy()
            )
        });
        mixes.into_iter().chain(providers)
    }
}
