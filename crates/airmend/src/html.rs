//! The frame around every page that we write. A page needs no other file.

use maud::{DOCTYPE, Markup, PreEscaped, html};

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
