//! One command on several servers at once, with a word on each that failed.

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;

use super::client::{Client, Refusal};
use super::exit::Exit;
use super::output::{Output, Table};

/// How the answers of several nodes are laid out.
pub struct Columns<T> {
    pub headings: &'static [&'static str],
    pub cells: fn(&[&T]) -> Vec<String>,
}

/// `cells` is given one answer for each row, and then all of them for the total.
pub async fn run<T: Serialize>(
    nodes: &[Client],
    request: impl AsyncFn(&Client) -> Result<T, Refusal>,
    columns: Columns<T>,
    output: Output,
) -> Result<(), Exit> {
    let answers = join_all(nodes.iter().map(|node| request(node))).await;
    let mut table = Table::new(&[&["NODE"], columns.headings].concat());
    let mut reports = Vec::new();
    let mut failures = Vec::new();
    for (node, answer) in nodes.iter().map(Client::name).zip(&answers) {
        match answer {
            Ok(answer) => {
                table.row([node.to_owned()].into_iter().chain((columns.cells)(&[answer])));
                reports.push(json!({"node": node, "result": answer}));
            }
            Err(refusal) => {
                table.row([node.to_owned(), "failed".into()]);
                reports.push(json!({"node": node, "error": refusal.detail}));
                failures.push(format!("{node}: {}", refusal.detail));
            }
        }
    }
    table.row(
        ["total".to_owned()]
            .into_iter()
            .chain((columns.cells)(&answers.iter().flatten().collect::<Vec<_>>())),
    );
    output.show(&json!({"nodes": reports, "failed": failures.len()}), |_| table.render());
    match failures.len() {
        0 => Ok(()),
        count => Err(Exit::Failure(format!(
            "{count} of {} nodes failed: {}",
            nodes.len(),
            failures.join("; ")
        ))),
    }
}

pub fn sum<T>(answers: &[&T], field: fn(&T) -> u64) -> u64 {
    answers.iter().fold(0, |sum, answer| sum.saturating_add(field(answer)))
}
