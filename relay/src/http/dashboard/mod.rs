//! The dashboard at `GET /`: a page that reads the API, and charts that are drawn here.
//!
//! All of it is in the binary. Its policy lets the page load nothing from another host, run no
//! inline code, and turn no string into markup, so that what others have written stays text.

mod chart;
mod response;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;

use crate::Node;
use response::{SVG, serve};

macro_rules! assets {
    ($($kind:expr => [$($name:literal),*]),* $(,)?) => {
        [$($((concat!("/dashboard/", $name), $kind, include_str!(concat!("assets/", $name)))),*),*]
    };
}

pub(super) fn routes(node: Arc<Node>) -> Router {
    let assets = assets! {
        "text/css; charset=utf-8" => ["style.css"],
        "text/javascript; charset=utf-8" =>
            ["main.js", "api.js", "backbone.js", "dom.js", "figures.js", "search.js", "text.js"],
        "application/json" => ["messages/en.json", "messages/es.json", "messages/ja.json"],
        SVG => ["icon.svg"],
    };
    let page = ("/", "text/html; charset=utf-8", include_str!("assets/index.html"));
    let charts = Router::new().route("/dashboard/chart/{name}", get(chart::chart)).with_state(node);
    assets.into_iter().chain([page]).fold(charts, |routes, (path, kind, text)| {
        routes.route(path, get(async move || serve(kind, text)))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    /// Each message's name, with the blanks that it has.
    fn shape(file: &str) -> BTreeMap<String, BTreeSet<String>> {
        let messages: BTreeMap<String, String> = serde_json::from_str(file).unwrap();
        let blanks =
            |text: &str| text.split(['{', '}']).skip(1).step_by(2).map(Into::into).collect();
        messages.into_iter().map(|(name, text)| (name, blanks(&text))).collect()
    }

    #[test]
    fn every_language_has_every_message_with_the_same_blanks() {
        let english = shape(include_str!("assets/messages/en.json"));
        assert_eq!(shape(include_str!("assets/messages/es.json")), english);
        assert_eq!(shape(include_str!("assets/messages/ja.json")), english);
    }
}
