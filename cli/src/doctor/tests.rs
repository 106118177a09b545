//! The checks, on hosts that are made up.

use std::time::Duration;

use caps::Capability;
use loopmix_node::{NodeConfig, Status, XdpDevice, XdpMode};
use loopmix_os::{Interface, InterfaceIndex, MacAddress, QueueCounts, XdpSupport};

use super::examine::{Case, typical_mix};
use super::finding::Finding;
use super::finding::Level::{self, Fail, Unknown, Warn};
use super::host::Host;
use super::host::{Clock, Memory, Volume, cores_in};
use super::nic::Nic;
use super::nic::receive_interrupts;

const GIB: u64 = 1 << 30;

/// Two workers on a well-tuned server with two NUMA nodes.
fn server() -> Case {
    let mut needs = NodeConfig::from_file(&typical_mix()).unwrap().host_requirements();
    needs.interface = Some("eth1".into());
    needs.cores = vec![4, 5];
    let host = Host {
        best_kernel: needs.kernel.name(),
        linux: "6.12.9-amd64".into(),
        has_af_xdp: true,
        has_io_uring: true,
        capabilities: caps::all(),
        cores: (0..8).collect(),
        possible_cpus: 8,
        clock: Clock::Within(Duration::from_millis(20)),
        has_irqbalance: false,
        most_receive_buffer: Some(212_992),
        most_locked: Some(8 << 20),
        memory: Memory {
            total: 32 * GIB,
            available: 30 * GIB,
            swap: 0,
            reserved: 0,
            reserved_free: 0,
            has_transparent_huge_pages: true,
        },
        runtime: Some(Volume {
            mount_point: "/run".into(),
            is_tmpfs: true,
            size: 4 * GIB,
            room: 4 * GIB,
        }),
    };
    let nic = Nic {
        link: Interface {
            index: InterfaceIndex(2),
            name: "eth1".into(),
            mac: Some(MacAddress([2; 6])),
            mtu: 1500,
            running: true,
            has_xdp: false,
            vlan: None,
        },
        device: XdpDevice {
            name: "eth1".into(),
            mtu: 1500,
            driver: Some("ice".into()),
            support: Some(XdpSupport::ZeroCopy),
            queues: QueueCounts { receive: 2, send: 2, most: 16, combined: true },
            lacks_iommu: false,
        },
        hashing: vec![("udp4", Some(true)), ("udp6", Some(true))],
        offloads: vec!["rx-gro".into(), "rx-hashing".into()],
        interrupts: vec![(70, vec![4]), (71, vec![5])],
        near_cores: Some(vec![4, 5, 6, 7]),
    };
    Case {
        needs,
        host,
        nic: Some(nic),
        config: "my config.toml".into(),
        is_running: false,
        status: None,
    }
}

fn nic(case: &mut Case) -> &mut Nic {
    case.nic.as_mut().unwrap()
}

/// All that is not in order after `change`. The test machine's own CPU is left out.
fn problems(change: fn(&mut Case)) -> Vec<Finding> {
    let mut case = server();
    change(&mut case);
    case.findings().into_iter().filter(|f| f.level != Level::Ok && f.check != "cpu").collect()
}

#[test]
fn each_fault_gets_one_finding_with_the_command_that_fixes_it() {
    type Fault = (fn(&mut Case), &'static str, Level, &'static str);
    let faults: &[Fault] = &[
        (|c| c.host.linux = "5.10.0-8".into(), "linux", Fail, "apt install linux-image"),
        (|c| c.host.has_af_xdp = false, "linux", Fail, "apt install linux-image"),
        (
            |c| _ = c.host.capabilities.remove(&Capability::CAP_BPF),
            "capabilities",
            Fail,
            "setcap cap_bpf,",
        ),
        (|c| _ = c.host.capabilities.remove(&Capability::CAP_IPC_LOCK), "memlock", Fail, "prlimit"),
        (
            |c| c.host.cores = vec![0, 4],
            "cores",
            Fail,
            "editor 'my config.toml'  # take `cores` from 0,4",
        ),
        (|c| c.host.clock = Clock::Adrift, "clock", Warn, "apt install chrony"),
        (|c| c.host.memory.available = GIB, "memory", Fail, "editor"),
        (
            |c| c.host.memory.has_transparent_huge_pages = false,
            "huge_pages",
            Warn,
            "sysctl -w vm.nr_hugepages=144",
        ),
        (
            |c| c.host.runtime.as_mut().unwrap().room = GIB,
            "runtime_dir",
            Fail,
            "mount -o remount,size=4266m /run",
        ),
        (|c| c.host.runtime.as_mut().unwrap().is_tmpfs = false, "runtime_dir", Warn, "editor"),
        (|c| nic(c).link.running = false, "interface", Fail, "ip link set eth1 up"),
        (|c| nic(c).link.has_xdp = true, "interface", Fail, "ip link set dev eth1 xdp off"),
        (|c| nic(c).link.mtu = 1461, "mtu", Fail, "ip link set eth1 mtu 1462"),
        (|c| nic(c).device.support = Some(XdpSupport::Generic), "driver", Warn, "editor"),
        (|c| nic(c).device.mtu = 9000, "xdp_mode", Warn, "ip link set eth1 mtu 3814"),
        (|c| nic(c).device.lacks_iommu = true, "xdp_mode", Warn, "editor"),
        (
            |c| {
                c.needs.xdp_mode = XdpMode::ZeroCopy;
                nic(c).device.support = Some(XdpSupport::Native);
            },
            "xdp_mode",
            Fail,
            "editor",
        ),
        (|c| c.needs.workers = Some(1), "queues", Fail, "ethtool -L eth1 combined 1"),
        (
            |c| {
                nic(c).device.queues = QueueCounts { receive: 2, send: 1, most: 4, combined: false }
            },
            "queues",
            Fail,
            "ethtool -L eth1 rx 2 tx 2",
        ),
        (
            |c| nic(c).device.queues = QueueCounts { receive: 3, send: 3, most: 4, combined: true },
            "cores",
            Warn,
            "ethtool -L eth1 combined 2",
        ),
        (
            |c| nic(c).hashing[1].1 = Some(false),
            "rss",
            Warn,
            "ethtool -N eth1 rx-flow-hash udp6 sdfn",
        ),
        (|c| nic(c).offloads.push("rx-lro".into()), "offloads", Warn, "ethtool -K eth1 rx-lro off"),
        (
            |c| nic(c).interrupts[1].1.push(0),
            "irq",
            Warn,
            "echo 5 > /proc/irq/71/smp_affinity_list",
        ),
        (|c| c.host.has_irqbalance = true, "irq", Warn, "systemctl disable --now irqbalance"),
        (
            |c| nic(c).near_cores = Some(vec![0, 1, 2]),
            "numa",
            Warn,
            "editor 'my config.toml'  # set `cores = [0,1]`",
        ),
    ];
    assert!(problems(|_| {}).is_empty());
    for &(change, check, level, fix) in faults {
        let found = problems(change);
        let [only] = &found[..] else { panic!("{check}: {found:#?}") };
        assert_eq!((only.check, only.level), (check, level));
        assert!(only.fixes.concat().starts_with(fix), "{only:#?}");
    }
}

#[test]
fn an_old_kernel_leaves_the_driver_and_its_mode_unknown() {
    let found = problems(|case| nic(case).device.support = None);
    let found = Vec::from_iter(found.iter().map(|finding| (finding.check, finding.level)));
    assert_eq!(found, [("driver", Unknown), ("xdp_mode", Unknown)]);
}

#[test]
fn a_running_nodes_mode_outweighs_what_its_driver_claims() {
    let found = problems(|case| {
        let mut status = Status::default();
        status.xdp_mode = Some("copy".into());
        status.xdp_copy_cause = Some("ice refuses zero-copy".into());
        case.status = Some(status);
    });
    let [only] = &found[..] else { panic!("{found:#?}") };
    assert_eq!(only.summary, "the node runs in copy mode: ice refuses zero-copy");
}

#[test]
fn memory_is_counted_in_the_frames_that_the_driver_needs() {
    let frames_on = |driver: &str, xdp_mode| {
        let mut case = server();
        case.needs.xdp_mode = xdp_mode;
        nic(&mut case).device.driver = Some(driver.into());
        let memory = case.findings().into_iter().find(|finding| finding.check == "memory");
        memory.unwrap().summary
    };
    assert!(frames_on("ice", XdpMode::Auto).starts_with("frames take 288 MiB"));
    assert!(frames_on("igb", XdpMode::Auto).starts_with("frames take 572 MiB"));
    assert!(frames_on("igb", XdpMode::Copy).starts_with("frames take 288 MiB"));
}

#[test]
fn a_running_node_gets_no_finding_for_what_it_uses_itself() {
    let found = problems(|case| {
        case.is_running = true;
        nic(case).link.has_xdp = true;
        case.host.memory.available = 0;
    });
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_socket_backend_needs_no_privilege_but_a_buffer_and_no_swap() {
    let found = problems(|case| {
        case.needs.interface = None;
        case.host.capabilities = [].into();
        case.host.has_io_uring = false;
        case.host.memory.swap = GIB;
    });
    let found = Vec::from_iter(found.iter().map(|finding| (finding.check, finding.level)));
    assert_eq!(found, [("linux", Warn), ("socket_buffer", Warn), ("memlock", Warn)]);
}

#[test]
fn a_slower_kernel_than_the_best_is_pointed_out() {
    let mut case = server();
    case.needs.kernel = "portable".parse().unwrap();
    case.host.best_kernel = "avx512";
    assert!(case.findings()[0].summary.contains("this CPU can run avx512"));
}

#[test]
fn receive_queues_are_found_as_common_drivers_name_them() {
    let table = "     CPU0\n 70: 5 PCI-MSIX 0-edge mlx5_async0@pci:0000:01:00.0\n\
        71: 5 PCI-MSIX 1-edge mlx5_comp1@pci:0000:01:00.0\n 72: 5 PCI-MSIX 2-edge mlx5_comp0@pci:0000:01:00.0\n\
        73: 5 PCI-MSIX 1-edge ice-eth1-TxRx-2\n 74: 5 PCI-MSIX 1-edge virtio2-input.3\n\
        75: 5 PCI-MSIX 2-edge virtio2-output.3\n 76: 5 PCI-MSIX 2-edge eth1-Tx-Rx-10\n\
        77: 5 PCI-MSIX 2-edge eth1-tx-0\n 99: 5 PCI-MSIX 1-edge eth2-rx-0\nNMI: 0 Non-maskable interrupts";
    assert_eq!(receive_interrupts(table, &Vec::from_iter(70..80)), [72, 71, 73, 74, 76]);
    assert_eq!([cores_in("0-2,8"), cores_in("")], [vec![0, 1, 2, 8], vec![]]);
}
