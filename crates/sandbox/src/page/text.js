// Slack's text formats as DOM nodes. Nothing here parses HTML, so text can never become markup.

/** Display names by user, group or channel id. */
export const names = new Map();

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

const EMOJI = {
  alarm_clock: "⏰", arrow_forward: "▶️", arrow_up: "⬆️", bell: "🔔", double_vertical_bar: "⏸️",
  heavy_check_mark: "✔️", hourglass: "⌛", hourglass_flowing_sand: "⏳", information_source: "ℹ️",
  link: "🔗", lock: "🔒", no_entry: "⛔", no_entry_sign: "🚫", pencil2: "✏️", question: "❓",
  raised_hand: "✋", rotating_light: "🚨", warning: "⚠️", white_check_mark: "✅", x: "❌",
};

function withEmoji(text) {
  return text.replace(/:(\w+):/g, (code, name) => (Object.hasOwn(EMOJI, name) ? EMOJI[name] : code));
}

function decode(text) {
  return text.replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
}

function mention(sign, id, label) {
  return el("span", { className: "mention" }, sign + (names.get(id) ?? label ?? id));
}

function link(url, label) {
  if (!/^(https?:\/\/|mailto:)/i.test(url)) return label || url;
  return el("a", { href: url, title: url, target: "_blank", rel: "noopener noreferrer" }, label || url);
}

function ago(date) {
  const seconds = (date - Date.now()) / 1000;
  const units = [["day", 86400], ["hour", 3600], ["minute", 60]];
  const [unit, size] = units.find(([, size]) => Math.abs(seconds) >= size) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en").format(Math.round(seconds / size), unit);
}

/** Fills in tokens such as `{date_short}` in the viewer's time zone. */
export function formatDate(unixSeconds, format) {
  const date = new Date(unixSeconds * 1000);
  const day = (options) =>
    date.toLocaleDateString(undefined, { year: "numeric", day: "numeric", ...options });
  const midnight = (moment) => new Date(moment).setHours(0, 0, 0, 0);
  const daysAhead = Math.round((midnight(date) - midnight(Date.now())) / 86400e3);
  const nearby = ["yesterday", "today", "tomorrow"][daysAhead + 1];
  const tokens = {
    date_num: date.toLocaleDateString("sv"),
    date: day({ month: "long" }),
    date_short: day({ month: "short" }),
    date_long: day({ month: "long", weekday: "long" }),
    time: date.toLocaleTimeString(undefined, { timeStyle: "short" }),
    time_secs: date.toLocaleTimeString(undefined, { timeStyle: "medium" }),
    ago: ago(date),
  };
  return format.replace(/\{(\w+?)(_pretty)?\}/g, (token, name, pretty) =>
    Object.hasOwn(tokens, name) ? (pretty && nearby) || tokens[name] : token);
}

function time(unixSeconds, format, fallback) {
  const date = new Date(unixSeconds * 1000);
  if (Number.isNaN(date.getTime())) return fallback;
  const node = el("time", { dateTime: date.toISOString() }, formatDate(unixSeconds, format));
  Object.assign(node.dataset, { unixSeconds, format });
  return node;
}

/** Keeps "in 5 minutes" and "today" true. */
export function refreshTimes() {
  for (const node of document.querySelectorAll("time[data-format]")) {
    node.textContent = formatDate(node.dataset.unixSeconds, node.dataset.format);
  }
}

/** What stands between `<` and `>`. */
function angled(inside) {
  const [, target, label] = decode(inside).match(/^([^|]*)(?:\|(.*))?$/s);
  const [head, ...rest] = target.split("^");
  if (head === "!date") return time(rest[0], rest[1] ?? "", label);
  if (head === "!subteam") return mention("@", rest[0], label);
  if (/^[@!]/.test(target)) return mention("@", target.slice(1), label);
  if (target.startsWith("#")) return mention("#", target.slice(1), label);
  return link(target, label);
}

const STYLES = { "*": "strong", _: "em", "~": "s" };
const INLINE = new RegExp([
  "```\\n?(?<block>[^]+?)```\\n?",
  "`(?<code>[^`\\n]+)`",
  "<(?<angled>[^<>\\n]+)>",
  "(?<=^|\\n)(?:&gt;|>) ?(?<quote>.*)\\n?",
  "(?<![\\w*~])(?<mark>[*_~])(?<styled>(?:<[^<>\\n]+>|[^<\\n])+?)\\k<mark>(?!\\w)",
  "(?<url>https?://[^\\s<>]+)",
  "(?<!\\w)@(?<broadcast>here|channel|everyone)\\b",
].join("|"), "g");

function markedUp(match, verbatim) {
  const found = match.groups;
  if (found.block) return el("pre", {}, decode(found.block));
  if (found.code) return el("code", {}, decode(found.code));
  if (found.angled) return angled(found.angled);
  if (found.mark) return el(STYLES[found.mark], {}, mrkdwn(found.styled, verbatim));
  if (found.quote !== undefined) return el("blockquote", {}, mrkdwn(found.quote, verbatim));
  if (verbatim) return decode(match[0]);
  return found.url ? link(decode(found.url)) : mention("@", found.broadcast);
}

export function mrkdwn(text, verbatim) {
  const nodes = [];
  let end = 0;
  for (const match of text.matchAll(INLINE)) {
    nodes.push(withEmoji(decode(text.slice(end, match.index))), markedUp(match, verbatim));
    end = match.index + match[0].length;
  }
  return [...nodes, withEmoji(decode(text.slice(end)))];
}

export function textObject(object) {
  if (!object) return "";
  if (object.type === "mrkdwn") return mrkdwn(object.text, object.verbatim);
  return object.emoji === false ? object.text : withEmoji(object.text);
}

const RICH = {
  rich_text_section: (part) => el("div", {}, part.elements.map(richText)),
  rich_text_preformatted: (part) => el("pre", {}, part.elements.map(richText)),
  rich_text_quote: (part) => el("blockquote", {}, part.elements.map(richText)),
  rich_text_list: (part) => el(part.style === "ordered" ? "ol" : "ul", {},
    part.elements.map((item) => el("li", {}, richText(item)))),
  text: (span) => span.text,
  link: (span) => link(span.url, span.text),
  user: (span) => mention("@", span.user_id),
  usergroup: (span) => mention("@", span.usergroup_id),
  channel: (span) => mention("#", span.channel_id),
  broadcast: (span) => mention("@", span.range),
  emoji: (span) => withEmoji(`:${span.name}:`),
  date: (span) => time(span.timestamp, span.format, span.fallback),
};
const RICH_STYLES = { code: "code", bold: "strong", italic: "em", strike: "s" };

export function richText(part) {
  return Object.entries(RICH_STYLES)
    .filter(([style]) => part.style?.[style] === true)
    .reduce((node, [, tag]) => el(tag, {}, node), RICH[part.type](part));
}
