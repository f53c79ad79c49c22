//! Keeps cookies, follows no redirect by itself, and sends the forms that a page really has.

use std::collections::BTreeMap;

use regex::Regex;
use reqwest::{Method, RequestBuilder};

use crate::harness::*;

#[derive(Clone)]
pub struct Browser {
    http: reqwest::Client,
    pub url: String,
    pub cookies: BTreeMap<String, String>,
}

pub struct Page {
    pub reply: Reply,
    pub html: String,
}

fn unescaped(html: &str) -> String {
    let pairs = [
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&quot;", "\""),
        ("&amp;", "&"),
    ];
    (pairs.iter()).fold(html.to_owned(), |text, (from, to)| text.replace(from, to))
}

fn captures(pattern: &str, text: &str) -> Vec<Vec<String>> {
    let groups = |found: regex::Captures| {
        (found
            .iter()
            .skip(1)
            .map(|group| unescaped(group.unwrap().as_str())))
        .collect()
    };
    Regex::new(pattern)
        .unwrap()
        .captures_iter(text)
        .map(groups)
        .collect()
}

fn words(html: &str) -> String {
    let inline = Regex::new("</?(bdi|mark|code|b|a|time)( [^>]*)?>").unwrap();
    let joined = inline.replace_all(html, "");
    let text = Regex::new("<[^>]*>").unwrap().replace_all(&joined, " ");
    unescaped(&text)
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

impl Browser {
    pub fn new(app: &App) -> Self {
        pausegate_wire::net::install_tls_provider();
        let http = reqwest::Client::builder().no_proxy().timeout(PATIENCE);
        Self {
            http: http
                .redirect(reqwest::redirect::Policy::none())
                .build()
                .unwrap(),
            url: app.url(0),
            cookies: BTreeMap::new(),
        }
    }

    pub async fn of(app: &App, key: &str) -> Self {
        let mut browser = Self::new(app);
        let page = browser.sign_in(&keys::token(key), "").await;
        assert_eq!(page.redirect(), "/console");
        browser
    }

    pub async fn sign_in(&mut self, token: &str, next: &str) -> Page {
        let page = (self.post("/console/sign-in", &[("token", token), ("next", next)])).await;
        self.keep_cookies(page)
    }

    /// Like `get`, and keeps the cookies that come with the answer.
    pub async fn visit(&mut self, path: &str) -> Page {
        let page = self.get(path).await;
        self.keep_cookies(page)
    }

    fn keep_cookies(&mut self, page: Page) -> Page {
        for line in page.reply.headers.get_all("set-cookie") {
            let cookie = cookie::Cookie::parse(line.to_str().unwrap()).unwrap();
            match cookie.value() {
                "" => self.cookies.remove(cookie.name()),
                value => self.cookies.insert(cookie.name().into(), value.into()),
            };
        }
        page
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let pairs = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        let request = self.http.request(method, format!("{}{path}", self.url));
        request.header("cookie", pairs.collect::<Vec<_>>().join("; "))
    }

    pub async fn get(&self, path: &str) -> Page {
        Page::of(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, fields: &[(&str, &str)]) -> Page {
        Page::of(self.request(Method::POST, path).form(fields)).await
    }

    /// Presses the first button with this label, and follows the redirect if there is one.
    pub async fn press(&self, page: &Page, label: &str, typed: &[(&str, &str)]) -> Page {
        let button = format!(r#"<button[^>]*name="verb" value="([^"]*)">(?:<bdi>)?{label}<"#);
        let mut forms = page
            .html
            .split("<form")
            .filter_map(|rest| rest.split("</form>").next());
        let form = forms.find(|form| !captures(&button, form).is_empty());
        let form = form.unwrap_or_else(|| panic!("no {label} button in: {}", page.text()));
        let hidden = captures(r#"type="hidden" name="([^"]*)" value="([^"]*)""#, form);
        let (verb, action) = (
            captures(&button, form),
            captures(r#"action="([^"]*)""#, form),
        );
        let mut fields: Vec<_> = hidden.iter().map(|pair| (&*pair[0], &*pair[1])).collect();
        fields.push(("verb", &verb[0][0]));
        for (name, value) in typed {
            assert!(form.contains(&format!("name=\"{name}\"")), "no {name} box");
            fields.push((name, value));
        }
        let answer = self.post(&action[0][0], &fields).await;
        match answer.reply.status {
            303 => self.get(answer.redirect()).await,
            _ => answer,
        }
    }

    pub async fn follow(&self, page: &Page, label: &str) -> Page {
        let links = captures(r#"<a [^>]*href="([^"]*)"[^>]*>(.*?)</a>"#, &page.html);
        let link = links.iter().find(|link| words(&link[1]).contains(label));
        self.get(&link.unwrap_or_else(|| panic!("no {label} link in: {}", page.text()))[0])
            .await
    }
}

impl Page {
    pub async fn of(request: RequestBuilder) -> Self {
        let reply = Reply::to(request).await;
        Self {
            html: reply.text(),
            reply,
        }
    }

    pub fn text(&self) -> String {
        words(&self.html)
    }

    /// The words of the section with this id.
    pub fn section(&self, id: &str) -> String {
        let (_, rest) = self
            .html
            .split_once(&format!("<section id=\"{id}\""))
            .expect(id);
        words(&format!("<{}", rest.split("</section>").next().unwrap()))
    }

    pub fn csrf(&self) -> String {
        captures(r#"name="csrf" value="([^"]*)""#, &self.html)[0][0].clone()
    }

    /// What a text box holds.
    pub fn typed(&self, name: &str) -> String {
        captures(
            &format!(r#"(?s)<textarea[^>]* name="{name}"[^>]*>(.*?)</textarea>"#),
            &self.html,
        )[0][0]
            .clone()
    }

    pub fn has_controls(&self) -> bool {
        self.html.contains("name=\"verb\"")
    }

    #[track_caller]
    pub fn redirect(&self) -> &str {
        self.status(303).reply.header("location")
    }

    #[track_caller]
    pub fn status(&self, status: u16) -> &Self {
        assert_eq!(self.reply.status, status, "{}", self.text());
        self
    }

    /// Checks that the page has these words, in this order.
    #[track_caller]
    pub fn says(&self, phrases: &[&str]) -> &Self {
        in_order(&self.text(), phrases);
        self
    }

    #[track_caller]
    pub fn lacks(&self, phrase: &str) -> &Self {
        assert!(
            !self.html.contains(phrase),
            "{phrase:?} is in: {}",
            self.html
        );
        self
    }
}

#[track_caller]
pub fn in_order(text: &str, phrases: &[&str]) {
    let mut rest = text;
    for phrase in phrases {
        let Some((_, after)) = rest.split_once(phrase) else {
            panic!("{phrase:?} is missing or out of order in: {text}");
        };
        rest = after;
    }
}
