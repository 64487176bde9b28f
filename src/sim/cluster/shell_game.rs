//! The adversary of section 3.1, which watches what a scheme holds and asks for what it does not.
//!
//! There are two sets of files, X and Y, each as large as one cache. The offline algorithm keeps X at
//! the one node that is never asked for Y in an epoch, and Y everywhere else.

use std::time::Duration;

use super::tree::Tree;
use super::{Ask, Bill, Scheme};
use crate::policy::Object;

const REQUESTS: usize = 50_000;

/// Returns what the offline algorithm pays for the same requests.
pub(super) fn play(scheme: &mut dyn Scheme, tree: &Tree, files: u32, bill: &mut Bill) -> f64 {
    let (nodes, far, (x, y)) = (tree.nodes(), tree.distance(tree.top()), (0..files, files..2 * files));
    let penalty = far * (nodes as f64).log2().max(2.0);
    let mut offline = f64::from(files) * (2.0 * penalty + nodes as f64 * far);
    // The paper's V. The rest are U.
    let mut exposed: Vec<usize> = Vec::new();
    while bill.requests() < REQUESTS as u64 {
        let lacking = |node: usize| Some((node, y.clone().find(|&file| !scheme.holds(node, file))?));
        let (node, number) = if let Some(file) = x.clone().find(|&file| !scheme.holds_anywhere(file)) {
            offline += far;
            (0, file)
        } else if let Some(request) = exposed.iter().rev().find_map(|&node| lacking(node)) {
            request
        } else if exposed.len() + 1 < nodes {
            let share_of_x = |&node: &usize| x.clone().filter(|&file| scheme.holds(node, file)).count();
            exposed.extend((0..nodes).filter(|node| !exposed.contains(node)).max_by_key(share_of_x));
            continue;
        } else {
            // The epoch is over, and two nodes swap their sets.
            offline += 2.0 * f64::from(files) * far;
            exposed.clear();
            (0, x.start)
        };
        scheme.serve(&Ask { node, number, object: Object::new(number.into(), 1, penalty), now: Duration::ZERO }, bill);
    }
    offline
}
