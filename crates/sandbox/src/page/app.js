// The page: follows the stand-in's state, draws it, and sends back what the viewer does.

import { drawBlocks } from "./blocks.js";
import { el, formatDate, mrkdwn, names, refreshTimes } from "./text.js";

const HOME = "home";
const RETRY_MS = 1000;
const byId = (id) => document.getElementById(id);

// The viewer and the place live in the fragment, so that a reload keeps them and each tab has its own.
const saved = new URLSearchParams(location.hash.slice(1));
let user = saved.get("user") ?? "U01ALICE";
let place = saved.get("place") ?? "C0APPROVALS";
let state = null;
let polling = new AbortController();
const openThreads = new Set();

function remember() {
  history.replaceState(null, "", `#${new URLSearchParams({ user, place })}`);
}

function show(id, text) {
  Object.assign(byId(id), { textContent: text, hidden: !text });
}

/** Says whether it worked; a failure is shown to the viewer. */
async function send(endpoint, body) {
  let failure = "";
  try {
    const response = await fetch(endpoint, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ user, ...body }),
    });
    if (!response.ok) failure = `That did not go through: ${(await response.json()).error}.`;
  } catch {
    failure = "That did not go through. Is pausegate dev still running?";
  }
  show(byId("modal").open ? "modal-notice" : "notice", failure);
  return !failure;
}

/** Makes `parent` hold one node for each `[key, draw]`. A node whose key is unchanged is left
 * alone, so that an update elsewhere does not close a menu or lose a click. */
function sync(parent, entries) {
  const keys = new Set(entries.map(([key]) => key));
  for (const node of [...parent.children]) if (!keys.has(node.key)) node.remove();
  const kept = new Map([...parent.children].map((node) => [node.key, node]));
  let next = parent.firstElementChild;
  for (const [key, draw] of entries) {
    const node = kept.get(key) ?? Object.assign(draw(), { key });
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
  }
}

function drawMessage(message) {
  const act = (action) => send("click", { ts: message.ts, ...action });
  const kinds = ["message", message.only_for && "ephemeral", message.thread_ts && "reply"];
  const node = el("article", { className: kinds.filter(Boolean).join(" ") },
    message.only_for && el("p", { className: "only-you faint" }, "Only visible to you"),
    el("img", { src: "assets/icon.svg", alt: "" }),
    el("header", {},
      el("strong", {}, "Pausegate"),
      el("span", { className: "tag" }, "APP"),
      el("span", { className: "faint" }, formatDate(message.ts, "{time}"))),
    el("div", { className: "content" }, message.blocks.length
      ? drawBlocks(message.blocks, act)
      : el("div", { className: "block" }, mrkdwn(message.text, true))));
  if (message.pause_id) node.dataset.pauseId = message.pause_id;
  return node;
}

function drawThreadToggle(ts, count) {
  return el("button", {
    className: "link thread",
    ariaExpanded: openThreads.has(ts),
    onclick() {
      if (!openThreads.delete(ts)) openThreads.add(ts);
      drawFeed();
    },
  }, count === 1 ? "1 reply" : `${count} replies`);
}

function channelEntries() {
  const here = state.messages.filter((message) => message.channel === place);
  const shown = new Set(here.map((message) => message.ts));
  const threads = Map.groupBy(here, ({ thread_ts }) => (shown.has(thread_ts) ? thread_ts : null));
  const entry = (message) => [`${message.ts} ${message.edits}`, () => drawMessage(message)];
  return (threads.get(null) ?? []).flatMap((message) => {
    const replies = threads.get(message.ts) ?? [];
    const count = replies.filter((reply) => !reply.only_for).length;
    const isOpen = openThreads.has(message.ts);
    const toggle = [`${message.ts} ${count} ${isOpen}`, () => drawThreadToggle(message.ts, count)];
    const visible = replies.filter((reply) => isOpen || reply.only_for);
    return [entry(message), ...(count ? [toggle] : []), ...visible.map(entry)];
  });
}

function homeEntries() {
  const { home } = state;
  if (!home) return [];
  const act = (action) => send("click", { view_id: home.id, ...action });
  return [[home.hash, () => el("div", { className: "home" }, drawBlocks(home.blocks, act))]];
}

function drawFeed() {
  const scroller = byId("scroller");
  const wasAtEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 80;
  const entries = place === HOME ? homeEntries() : channelEntries();
  const nothing = ["nothing", () => el("p", { className: "empty faint" }, "Nothing here yet.")];
  const lastPrivate = () => [...byId("feed").querySelectorAll(".ephemeral")].at(-1);
  const answered = lastPrivate();
  sync(byId("feed"), entries.length ? entries : [nothing]);
  byId("composer").hidden = place === HOME;
  if (wasAtEnd && place !== HOME) scrollToEnd();
  // The answer to a click on an older card would otherwise arrive out of sight.
  else if (lastPrivate() !== answered) lastPrivate()?.scrollIntoView({ block: "nearest" });
}

function scrollToEnd() {
  byId("scroller").scrollTop = byId("scroller").scrollHeight;
}

function go(id) {
  place = id;
  remember();
  show("notice", "");
  byId("feed").replaceChildren();
  draw();
  if (place === HOME) send("home", {});
}

function drawPlaces() {
  const waitingIn = (id) =>
    state.messages.filter((it) => it.channel === id && it.pause_id && it.actions.length).length;
  const channels = state.channels.map(({ id, name }) =>
    [id, id.startsWith("D") ? "Messages" : `# ${name}`, waitingIn(id)]);
  sync(byId("places"), [...channels, [HOME, "Home", 0]].map(([id, label, waiting]) => [
    `${id} ${waiting} ${id === place}`,
    () => el("button", { onclick: () => go(id), ariaCurrent: id === place }, label,
      waiting && el("span", { className: "count", title: "Open cards" }, `${waiting}`)),
  ]));
}

function describeUser({ name, title, outsider, deactivated }) {
  const note = (outsider && "another company") || (deactivated && "deactivated") || title;
  return note ? `${name} (${note})` : name;
}

function drawUsers() {
  sync(byId("user"), state.users.map((person) => {
    const label = describeUser(person);
    return [person.id + label, () => el("option", { value: person.id }, label)];
  }));
  byId("user").value = user;
}

function modalForm(modal) {
  const { title, submit, close } = modal.fields;
  const act = (action) => send("click", { view_id: modal.id, ...action });
  const dismiss = () => send("close", {});
  return el("form", {
    async onsubmit(event) {
      event.preventDefault();
      const values = Object.fromEntries(new FormData(event.target));
      await send("submit", { hash: modal.hash, values });
    },
  },
  el("h2", { id: "modal-title" }, title.text),
  el("div", { className: "content" }, drawBlocks(modal.blocks, act)),
  el("p", { id: "modal-notice", role: "alert", hidden: true }),
  el("footer", {},
    el("button", { type: "button", className: "button", onclick: dismiss }, close?.text ?? "Close"),
    submit && el("button", { className: "button primary" }, submit.text)));
}

function drawModal() {
  const { modal } = state;
  const dialog = byId("modal");
  sync(dialog, modal ? [[modal.hash, () => modalForm(modal)]] : []);
  if (!modal) return dialog.close();
  for (const field of dialog.querySelectorAll("[name]")) {
    const error = modal.errors[field.name] ?? "";
    field.ariaInvalid = Boolean(error);
    field.closest(".block").querySelector(".error").textContent = error;
  }
  if (dialog.open) return;
  dialog.showModal();
  // Slack opens a modal at its top, and the browser would scroll to the first input.
  dialog.querySelector(".content").scrollTop = 0;
}

function draw() {
  for (const { id, name } of [...state.users, ...state.channels]) names.set(id, name);
  for (const id of Object.keys(state.groups)) names.set(id, id.replace(/^S\d*/, "").toLowerCase());
  drawUsers();
  drawPlaces();
  drawFeed();
  drawModal();
}

async function follow() {
  let since = null;
  for (;;) {
    const { signal } = (polling = new AbortController());
    try {
      const query = new URLSearchParams(since === null ? { user } : { user, since });
      const response = await fetch(`state?${query}`, { signal });
      if (!response.ok) throw new Error(`status ${response.status}`);
      state = await response.json();
    } catch {
      since = null;
      if (signal.aborted) continue;
      show("offline", "Not connected. This page carries on when pausegate dev runs again.");
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      continue;
    }
    show("offline", "");
    if (since === null && place === HOME) send("home", {});
    since = state.version;
    draw();
  }
}

byId("user").onchange = ({ target }) => {
  user = target.value;
  remember();
  show("notice", "");
  polling.abort();
};

byId("composer").onsubmit = async (event) => {
  event.preventDefault();
  const box = byId("command");
  scrollToEnd();
  if (await send("command", { channel: place, text: box.value })) box.value = "";
};

byId("modal").oncancel = () => send("close", {});
setInterval(refreshTimes, 15_000);
follow();
