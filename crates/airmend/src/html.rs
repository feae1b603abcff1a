//! The frame around every page that we write. A page needs no other file.

use std::path::Path;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::output::check_writable;
use crate::usage::Usage;

/// Checks the file of `--report` before a run. Its ending keeps a slip from overwriting an input.
pub fn check_report(path: &Path) -> anyhow::Result<()> {
    let is_page = path.extension().is_some_and(|extension| {
        extension.eq_ignore_ascii_case("html") || extension.eq_ignore_ascii_case("htm")
    });
    anyhow::ensure!(is_page, Usage("--report takes a name that ends in .html".into()));
    check_writable(path)
}

/// `reloads` has the browser fetch the page again each second.
pub fn document(title: &str, style: &'static str, reloads: bool, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                @if reloads { meta http-equiv="refresh" content="1"; }
                title { (title) }
                style { (PreEscaped(style)) }
            }
            body { (body) }
        }
    };
    page.into_string()
}
