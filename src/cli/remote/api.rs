//! One call or one listing, and its answer as JSON or in words.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use pausegate_agent::client::{Client, ClientError, Connection};
use pausegate_wire::json::Raw;
use reqwest::{Method, RequestBuilder};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::output::{print, print_json, remark};

const LARGEST_PAGE: usize = 500;
const ANSWER_TIME: Duration = Duration::from_secs(60);

/// The flags of every command that prints an answer.
#[derive(clap::Args)]
pub struct Common {
    /// Print the API's JSON, for scripts.
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(clap::Args)]
pub struct Paging {
    /// The most to list.
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// List all of them.
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on from the `next_cursor` of an earlier listing.
    #[arg(long)]
    cursor: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    next_cursor: Option<String>,
}

/// A request body that, unlike `json!`, keeps the digits and the layout of the JSON put in it.
#[derive(Default, Serialize)]
pub struct Body(BTreeMap<&'static str, Raw>);

impl Body {
    pub fn with(mut self, field: &'static str, value: Option<impl Serialize>) -> Self {
        self.0.extend(value.map(|value| (field, Raw::of(&value))));
        self
    }

    pub fn note(note: Option<String>) -> Self {
        Self::default().with("note", note)
    }
}

pub struct Api {
    pub client: Client,
    pub json: bool,
}

impl Common {
    pub fn connect(&self) -> Result<Api, ClientError> {
        Ok(Api {
            client: Client::new(&self.connection)?,
            json: self.json,
        })
    }
}

impl Api {
    /// `path` is what follows `/v1`.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let path = [&["v1"], path].concat();
        self.client.request(method, &path).timeout(ANSWER_TIME)
    }

    pub fn get(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &[&str], body: &Body) -> RequestBuilder {
        self.request(Method::POST, path).json(body)
    }

    pub async fn report<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
        in_words: impl FnOnce(T) -> String,
    ) -> anyhow::Result<()> {
        let answer: Raw = self.client.fetch(request).await?;
        match self.json {
            true => print_json(answer.get()),
            false => print(&in_words(typed(&answer)?)),
        }
    }

    /// Follows the cursor, since a page can be short, or empty, and still have a next one.
    pub async fn list<T: DeserializeOwned>(
        &self,
        request: impl Fn() -> RequestBuilder,
        paging: &Paging,
        nouns: &str,
        as_table: impl FnOnce(Vec<T>) -> String,
    ) -> anyhow::Result<()> {
        let most = match paging.all {
            true => usize::MAX,
            false => paging.limit as usize,
        };
        let (mut items, mut next_cursor) = (Vec::new(), paging.cursor.clone());
        loop {
            let limit = (most - items.len()).min(LARGEST_PAGE);
            let request = request().query(&[("limit", limit)]);
            let request = request.query(&[("cursor", &next_cursor)]);
            let page: Page<Raw> = self.client.fetch(request).await?;
            items.extend(page.items);
            next_cursor = page.next_cursor;
            if next_cursor.is_none() || items.len() >= most {
                break;
            }
        }
        if self.json {
            return print_json(Raw::of(&Page { items, next_cursor }).get());
        }
        if items.is_empty() {
            return print(&format!("No {nouns}."));
        }
        let rows = items.iter().map(typed).collect::<Result<_, _>>()?;
        print(&as_table(rows))?;
        if next_cursor.is_some() {
            remark(format!("stopped at {most} {nouns}: add --all for the rest"));
        }
        Ok(())
    }
}

pub fn typed<T: DeserializeOwned>(answer: &Raw) -> anyhow::Result<T> {
    serde_json::from_str(answer.get())
        .context("cannot read the answer: check PAUSEGATE_URL, and that the versions match")
}
