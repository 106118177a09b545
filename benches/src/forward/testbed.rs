//! Connects a router to a generator and a sink. Dropping the testbed removes all that it set up.

use std::net::IpAddr;
use std::time::SystemTime;

use anyhow::Result;
use loopmix_protocol::Epoch;

use super::measure::{Endpoints, measure};
use super::plan::RunPlan;
use super::report::Report;
use super::router::{LocalRouter, RouterSettings, RouterUnderTest, Target, Trial};
use crate::Observer;
use crate::load::{Audit, Generator, Path, Sink, Supply};
use crate::wire::{Side, Wire};

pub(crate) struct Testbed {
    // Fields drop in this order, and the router must stop before its interface goes.
    pub(crate) router: Box<dyn RouterUnderTest>,
    generator: Generator,
    sink: Sink,
    path: Path,
    epoch: Epoch,
    target: Target,
    /// Whether the router's replay filter has seen the packets, so that it needs a restart.
    used: bool,
    wire: Wire,
}

impl Testbed {
    /// Starts a router on this host, on the backend that `plan` asks for.
    pub(crate) fn local(plan: &RunPlan, observer: &dyn Observer) -> Result<Self> {
        let on_xdp = || {
            Self::over(
                Wire::veth(plan.options.workers, plan.datagram_bytes())?,
                "xdp",
                plan,
                observer,
            )
        };
        match plan.options.backend.as_str() {
            "xdp" => on_xdp(),
            "auto" => on_xdp().or_else(|cause| {
                observer.note(&format!("using a socket backend on loopback, not xdp: {cause:#}"));
                Self::over(Wire::Direct, "auto", plan, observer)
            }),
            sockets => Self::over(Wire::Direct, sockets, plan, observer),
        }
    }

    fn over(wire: Wire, backend: &str, plan: &RunPlan, observer: &dyn Observer) -> Result<Self> {
        let free_port = wire.free_port()?;
        let router_settings = RouterSettings {
            backend: backend.into(),
            interface: wire.interface().map(String::from),
            ..plan.router_settings(free_port.local_addr()?)
        };
        let router = LocalRouter::new(router_settings, &plan.parameters)?;
        let target = router.target;
        let here = wire.address(Side::Load);
        let mut testbed = Self::attach(Box::new(router), target, wire, here, plan)?;
        drop(free_port);
        testbed.restart(plan, observer)?;
        Ok(testbed)
    }

    /// Starts a router on another host, which knows this one as `here`.
    pub(crate) fn remote(
        router: Box<dyn RouterUnderTest>,
        target: Target,
        here: IpAddr,
        plan: &RunPlan,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let mut testbed = Self::attach(router, target, Wire::Direct, here, plan)?;
        testbed.restart(plan, observer)?;
        Ok(testbed)
    }

    fn attach(
        router: Box<dyn RouterUnderTest>,
        target: Target,
        wire: Wire,
        here: IpAddr,
        plan: &RunPlan,
    ) -> Result<Self> {
        let (mut generator, sink) = wire.on(Side::Load, || {
            Ok((Generator::open(here, target.address, plan.datagram_bytes())?, Sink::open(here)?))
        })?;
        if wire.merges_bursts(plan.datagram_bytes()) {
            generator.avoid_bursts();
        }
        let mut path = Path::generate(
            plan.parameters.geometry,
            plan.parameters.format,
            target.id,
            target.keys,
        );
        path.link_version = target.link_version.min(path.link_version);
        Ok(Self { router, generator, sink, path, epoch: target.epoch, target, used: false, wire })
    }

    pub(crate) fn restart(&mut self, plan: &RunPlan, observer: &dyn Observer) -> Result<()> {
        let trial = Trial {
            parameters: plan.parameters.clone(),
            nodes: self.path.nodes(self.target.address, self.sink.address()?),
            // Twice the packets, so that the replay filter is at most half full.
            tags: 2 * plan.packets as u64,
            wanted_tags: plan.options.filter_capacity,
            held_packets: plan.held_packets,
        };
        self.used = false;
        self.wire.on(Side::Router, || self.router.restart(&trial, observer))
    }

    pub(crate) fn supply(&self, plan: &RunPlan, observer: &dyn Observer) -> Result<Supply> {
        Supply::build(&self.path, self.epoch, &plan.parameters, plan.packets, observer)
    }

    fn endpoints(&self) -> Endpoints<'_> {
        let Self { router, generator, sink, path, epoch, .. } = self;
        Endpoints { router: &**router, generator, sink, path, epoch: *epoch }
    }

    /// Runs one load, and returns when each packet was sent and when each came back.
    pub(crate) fn times(
        &mut self,
        plan: &RunPlan,
        supply: &Supply,
        observer: &dyn Observer,
    ) -> Result<(Vec<SystemTime>, Vec<SystemTime>)> {
        self.used = true;
        measure(plan, &self.endpoints(), supply, observer).map(|run| (run.sent, run.capture.times))
    }

    /// Runs one load, and checks the router's output.
    pub(crate) fn trial(
        &mut self,
        plan: &RunPlan,
        supply: &Supply,
        observer: &dyn Observer,
    ) -> Result<Report> {
        if self.used {
            self.restart(plan, observer)?;
        }
        self.used = true;
        let run = measure(plan, &self.endpoints(), supply, observer)?;
        let audit = Audit::new(&self.path, &run.sent, supply.delays(), &run.capture, observer)?;
        Ok(Report::new(plan, &run, &audit))
    }
}
