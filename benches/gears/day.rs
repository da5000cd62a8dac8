//! A day of varying load, compressed to four seconds an hour, with and without `gear auto`.

use std::fmt::Write;
use std::fs;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::harness::{Cluster, KIB, Run, blob, write_synced};

const HOUR: Duration = Duration::from_secs(4);
const NODES: f64 = 6.0;
/// Files written a second, in each hour of an office's day.
const LOAD: [u32; 24] = [
    2, 2, 2, 2, 2, 2, 2, 8, 25, 45, 50, 45, 30, 45, 50, 45, 35, 20, 8, 4, 2, 2, 2, 2,
];
const SETTINGS: &str = "--set gear.node_load=80 --set gear.up_after=1s --set gear.down_after=4s";

struct Day {
    /// For each hour, how long each write took, sorted, in milliseconds.
    latencies: Vec<Vec<f64>>,
    /// The hour of each look, and how many nodes were not asleep.
    awake: Vec<(f64, f64)>,
}

fn percentile(sorted: &[f64], share: f64) -> f64 {
    sorted[((sorted.len() - 1) as f64 * share) as usize]
}

fn live(auto: bool) -> Day {
    let cluster = Cluster::up(&format!("--gears 3,6 {SETTINGS}"));
    let (mount, bytes) = (cluster.mount(), blob(128 * KIB, 0));
    let root = mount.join("");
    (0..6).for_each(|shard| fs::create_dir(root.join(format!("d{shard}"))).unwrap());
    if auto {
        cluster.admin("gear set 1 --wait").succeeds();
        cluster.admin("gear auto").succeeds();
    }
    let start = Instant::now();
    let hours = || start.elapsed().as_secs_f64() / HOUR.as_secs_f64();
    let work = |(hour, rate): (u32, u32)| {
        let writes = rate * HOUR.as_secs() as u32;
        let write = |index: u32| {
            // Timed from when it was due, so that a pause counts against all that it holds up.
            let due = start + HOUR * hour + HOUR * index / writes;
            sleep(due.saturating_duration_since(Instant::now()));
            write_synced(root.join(format!("d{}/{hour}-{index}", index % 6)), &bytes);
            due.elapsed().as_secs_f64() * 1000.0
        };
        let mut latencies: Vec<f64> = (0..writes).map(write).collect();
        latencies.sort_by(f64::total_cmp);
        latencies
    };
    scope(|scope| {
        let writer = scope.spawn(|| (0..).zip(LOAD).map(work).collect());
        let mut awake = Vec::new();
        while hours() < 24.0 {
            let nodes = cluster.status()["nodes"].clone();
            let count = nodes
                .as_array()
                .unwrap()
                .iter()
                .filter(|node| node["state"] != "asleep" || node["shifting"] == true)
                .count();
            awake.push((hours().min(24.0), count as f64));
            sleep(HOUR / 8);
        }
        Day {
            latencies: writer.join().unwrap(),
            awake,
        }
    })
}

pub fn measure(plot: &str) {
    let (fixed, auto) = (live(false), live(true));
    println!("A day on six nodes\nGEAR  NODE-HOURS  MEDIAN MS  99TH MS  LONGEST MS");
    for (name, day) in [("top", &fixed), ("auto", &auto)] {
        let mut all = day.latencies.concat();
        all.sort_by(f64::total_cmp);
        let steps = day
            .awake
            .windows(2)
            .map(|pair| (pair[1].0 - pair[0].0, pair[0].1));
        let (hours, node_hours) = steps.fold((0.0, 0.0), |sum, (hours, nodes)| {
            (sum.0 + hours, sum.1 + hours * nodes)
        });
        let [median, tail, longest] = [0.5, 0.99, 1.0].map(|share| percentile(&all, share));
        println!(
            "{name:4}  {:10.0}  {median:9.1}  {tail:7.0}  {longest:10.0}",
            node_hours / hours * 24.0
        );
    }
    fs::write(plot, draw(&fixed, &auto)).unwrap();
    println!("The plot is in {plot}");
}

fn draw(fixed: &Day, auto: &Day) -> String {
    const GREY: &str = "#888888";
    const BLUE: &str = "#1f6fb2";
    let hourly = |values: Vec<f64>| -> Vec<(f64, f64)> {
        (0..)
            .zip(values)
            .flat_map(|(hour, value)| [(f64::from(hour), value), (f64::from(hour + 1), value)])
            .collect()
    };
    let tails = |day: &Day| {
        hourly(
            day.latencies
                .iter()
                .map(|hour| percentile(hour, 0.95))
                .collect(),
        )
    };
    let highest = [tails(fixed), tails(auto)]
        .concat()
        .iter()
        .fold(0.0, |most, point| point.1.max(most));
    let panels = [
        (
            "Files written a second",
            50.0,
            vec![(BLUE, hourly(LOAD.map(f64::from).to_vec()))],
        ),
        (
            "Nodes awake (grey: top gear; blue: gear auto)",
            NODES,
            vec![(GREY, fixed.awake.clone()), (BLUE, auto.awake.clone())],
        ),
        (
            "95th percentile of write and fsync, ms",
            (highest / 50.0).ceil() * 50.0,
            vec![(GREY, tails(fixed)), (BLUE, tails(auto))],
        ),
    ];
    let mut svg = String::from(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="470" font-family="sans-serif" font-size="12">"#,
    );
    svg += "\n<rect width=\"720\" height=\"470\" fill=\"white\"/>\n";
    let x = |hour: f64| 50.0 + hour * 27.0;
    for (floor, (title, top, lines)) in [130.0, 280.0, 430.0].into_iter().zip(panels) {
        let y = |value: f64| floor - value / top * 100.0;
        writeln!(
            svg,
            r#"<text x="50" y="{}" font-weight="bold">{title}</text>"#,
            floor - 110.0
        )
        .unwrap();
        for level in [0.0, top / 2.0, top] {
            writeln!(svg, r##"<path d="M50 {0}H698" stroke="#dddddd"/><text x="44" y="{0}" dy="4" text-anchor="end">{level}</text>"##, y(level)).unwrap();
        }
        for (colour, points) in lines {
            let points: Vec<String> = points
                .iter()
                .map(|(hour, value)| format!("{:.0},{:.0}", x(*hour), y(*value)))
                .collect();
            writeln!(
                svg,
                r#"<polyline fill="none" stroke="{colour}" stroke-width="2" points="{}"/>"#,
                points.join(" ")
            )
            .unwrap();
        }
    }
    for hour in (0..=24).step_by(3) {
        writeln!(
            svg,
            r#"<text x="{}" y="452" text-anchor="middle">{hour:02}:00</text>"#,
            x(f64::from(hour))
        )
        .unwrap();
    }
    svg + "</svg>\n"
}
