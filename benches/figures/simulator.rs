//! Requests simulated per second on one core, not counting the making of the trace.

use std::time::Instant;

use tenure::policy::Catalog;
use tenure::sim::Trace;

use crate::quantile;

pub fn measure() {
    for requests in [1_000_000, 10_000_000] {
        let trace = Trace::load(&format!("generate:zipf,objects=100000,requests={requests}")).unwrap();
        for policy in ["landlord", "landlord-adaptive", "lru"] {
            let seconds = [(); 3].map(|()| {
                let started = Instant::now();
                trace.replay(&Catalog::default(), policy, 64 << 20).unwrap();
                started.elapsed().as_secs_f64()
            });
            let seconds = quantile(&seconds, 0.5);
            println!(
                "{policy}: {requests} requests in {seconds:.3} s, {:.1} million a second",
                f64::from(requests) / seconds / 1e6
            );
        }
    }
}
