//! `watch`.

use std::time::Duration;

use anyhow::ensure;
use pausegate_agent::client::{
    ClientError,
    sse::{Frame, Parser},
};
use pausegate_wire::{
    backoff,
    json::Raw,
    text::{one_line, shortened},
    time::Time,
};
use reqwest::{Method, Response, header::CONTENT_TYPE};

use super::{
    api::{Api, Common, typed},
    input,
    output::{local_time, print, print_json, remark},
};
use crate::{audit::EventName, run::Event};

#[derive(clap::Args)]
pub struct Args {
    /// Only the events of this run.
    #[arg(long, value_parser = input::name)]
    run_id: Option<String>,
    /// Start after the event with this id; 0 replays all that is retained.
    #[arg(long, value_name = "EVENT_ID", value_parser = input::name)]
    after: Option<String>,
    #[command(flatten)]
    common: Common,
}

struct Watch {
    api: Api,
    run_id: Option<String>,
    place: Option<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut watch = Watch {
        api: args.common.connect()?,
        run_id: args.run_id,
        place: args.after,
    };
    let mut stream = watch.connect().await?;
    remark("watching for events; Ctrl-C stops");
    loop {
        watch.follow(stream).await?;
        remark("lost the stream; reconnecting");
        stream = watch.reconnect().await?;
        remark("reconnected");
        if watch.place.is_none() {
            // With no place to go on from, whatever happened meanwhile is not replayed.
            watch.show(None, &Raw::of(&Event::gap(Time::now())))?;
        }
    }
}

impl Watch {
    async fn connect(&self) -> Result<Response, ClientError> {
        let client = &self.api.client;
        let mut request = client.request(Method::GET, &["v1", "events"]);
        if let Some(place) = &self.place {
            request = request.header("last-event-id", place);
        }
        client
            .send(request.query(&[("run_id", &self.run_id)]))
            .await
    }

    async fn reconnect(&self) -> Result<Response, ClientError> {
        let (first, longest) = (Duration::from_millis(250), Duration::from_secs(5));
        let mut failures = 0;
        loop {
            tokio::time::sleep(backoff::exponential(failures, first, longest)).await;
            match self.connect().await {
                Err(error) if error.is_passing() => failures += 1,
                ended => return ended,
            }
        }
    }

    /// Until the connection ends.
    async fn follow(&mut self, mut stream: Response) -> anyhow::Result<()> {
        let kind = stream.headers().get(CONTENT_TYPE);
        ensure!(
            kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")),
            "the answer is not an event stream: check PAUSEGATE_URL"
        );
        let mut parser = Parser::default();
        while let Ok(Some(chunk)) = stream.chunk().await {
            for frame in parser.feed(&chunk)? {
                if let Frame::Event(event) = frame {
                    self.show(event.id.as_deref(), &Raw::parse(&event.data)?)?;
                }
            }
            self.place = parser.last_id().map(String::from).or(self.place.take());
        }
        Ok(())
    }

    fn show(&self, id: Option<&str>, data: &Raw) -> anyhow::Result<()> {
        let event: Event = typed(data)?;
        if event.kind == EventName::StreamGap {
            remark("events may have been missed: check `pausegate list` and `pausegate runs`");
        }
        if !self.api.json {
            return print(&in_words(event));
        }
        // Spliced, not parsed, so that a message's content keeps its bytes. A line break in JSON
        // can only be white space.
        let members = data.get().strip_prefix('{').unwrap_or("}");
        let (id, members) = (Raw::of(&id), members.replace('\n', " "));
        print_json(&format!("{{\"id\":{},{members}", id.get()))
    }
}

fn in_words(event: Event) -> String {
    let is_resolution = event.kind == EventName::PauseResolved;
    let status = event.status.filter(|_| is_resolution);
    let workflow = event.workflow.filter(|_| event.run_id.is_none());
    let content = (event.message).map(|message| message.content.compact().get().to_owned());
    let parts = [
        Some(local_time(event.at)),
        Some(format!("{:<17}", event.kind)),
        event.pause_id.map(|id| id.to_string()),
        event.run_id.or(workflow),
        status.map(|status| status.as_str().into()),
        (content.or(event.summary)).map(|text| shortened(&text, 200).into()),
    ];
    let line = parts.into_iter().flatten().collect::<Vec<_>>().join("  ");
    one_line(line.trim_end())
}
