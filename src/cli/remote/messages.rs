//! `messages`.

use pausegate_wire::{json::Raw, text::shortened, words};
use reqwest::{Method, RequestBuilder};
use ulid::Ulid;

use super::{
    api::{Api, Body, Common, Paging},
    input,
    output::{print, print_json, table},
};
use crate::run::Message;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a run's held messages, in the order in which they will be released.
    List {
        #[command(flatten)]
        run: OfRun,
        #[command(flatten)]
        paging: Paging,
    },
    /// Replace a held message's content, keeping its place.
    Rewrite {
        #[command(flatten)]
        run: OfRun,
        /// The message's id.
        #[arg(value_parser = input::id)]
        id: Ulid,
        #[command(flatten)]
        content: Content,
    },
    /// Drop a held message.
    Drop {
        #[command(flatten)]
        run: OfRun,
        /// The message's id.
        #[arg(value_parser = input::id)]
        id: Ulid,
    },
    /// Add a message to a run, after any that are held.
    Inject {
        #[command(flatten)]
        run: OfRun,
        #[command(flatten)]
        content: Content,
        /// The message's `agent_id`.
        #[arg(long)]
        agent_id: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct OfRun {
    /// The run's id.
    #[arg(value_parser = input::name)]
    run: String,
    /// The key that owns the run, where two keys share its id.
    #[arg(long, value_parser = input::name)]
    key: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Content {
    /// The content, as text.
    #[arg(required_unless_present = "content", conflicts_with = "content")]
    text: Option<String>,
    /// Any other content: JSON, @FILE or @-.
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    content: Option<Raw>,
}

impl OfRun {
    fn request(&self, api: &Api, method: Method, id: Option<Ulid>) -> RequestBuilder {
        let id = id.map(|id| id.to_string());
        let mut path = vec!["runs", &self.run, "messages"];
        path.extend(id.as_deref());
        api.request(method, &path).query(&[("key", &self.key)])
    }
}

impl Content {
    fn body(self) -> Body {
        (Body::default().with("content", self.text)).with("content", self.content)
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::List { run, paging } => {
            let api = run.common.connect()?;
            let request = || run.request(&api, Method::GET, None);
            api.list(request, &paging, "held messages", as_table).await
        }
        Command::Rewrite { run, id, content } => {
            let api = run.common.connect()?;
            let request = run.request(&api, Method::PUT, Some(id));
            let in_words = |message: Message| format!("Message {}: rewritten", message.id);
            api.report(request.json(&content.body()), in_words).await
        }
        Command::Drop { run, id } => {
            let api = run.common.connect()?;
            let request = run.request(&api, Method::DELETE, Some(id));
            api.client.send(request).await?;
            match api.json {
                true => print_json(&serde_json::json!({"id": id, "dropped": true}).to_string()),
                false => print(&format!("Message {id}: dropped")),
            }
        }
        Command::Inject {
            run,
            content,
            agent_id,
        } => {
            let api = run.common.connect()?;
            let body = content.body().with("agent_id", agent_id);
            let request = run.request(&api, Method::POST, None).json(&body);
            api.report(request, |Message { id, held, .. }| match held {
                true => format!("Message {id}: held until the run resumes"),
                false => format!("Message {id}: passed on"),
            })
            .await
        }
    }
}

fn as_table(messages: Vec<Message>) -> String {
    let row = |message: Message| {
        vec![
            message.id.to_string(),
            words::ago(message.at),
            words::actor(&message.by),
            shortened(message.agent_id.as_deref().unwrap_or("-"), 24).into(),
            shortened(message.content.compact().get(), 200).into(),
        ]
    };
    let header = ["ID", "SENT", "BY", "AGENT", "CONTENT"];
    table(&header, messages.into_iter().map(row))
}
