// Block Kit as DOM nodes. `act({block_id, action_id, value})` is called when a control is used.

import { el, mrkdwn, richText, textObject } from "./text.js";

/** Slack folds a long section unless it says `expand`; the exact threshold is not documented. */
const FOLD_LINES = 5;
const FOLD_CHARACTERS = 700;

function confirmed({ confirm: dialog }) {
  return !dialog || confirm(`${dialog.title.text}\n\n${dialog.text.text}`);
}

function button(element, use) {
  const node = el("button", { type: "button", className: `button ${element.style ?? ""}` },
    textObject(element.text));
  node.onclick = async () => {
    if (/^https?:\/\//i.test(element.url ?? "")) open(element.url, "_blank", "noopener,noreferrer");
    node.disabled = true;
    await use(element.value);
    node.disabled = false;
  };
  return node;
}

function overflow(element, use) {
  const items = element.options.map((option) => el("button", {
    type: "button",
    onclick() {
      menu.hidePopover();
      use(option.value);
    },
  }, textObject(option.text)));
  const menu = el("div", { className: "menu", popover: "auto" }, items);
  const opener = el("button", {
    type: "button", className: "button more", ariaLabel: "More options", popoverTargetElement: menu,
  }, "•••");
  menu.ontoggle = ({ newState }) => {
    menu.classList.toggle("placed", newState === "open");
    const { left, top, bottom } = opener.getBoundingClientRect();
    const fitsBelow = bottom + menu.offsetHeight + 8 < innerHeight;
    menu.style.top = `${fitsBelow ? bottom + 4 : Math.max(8, top - menu.offsetHeight - 4)}px`;
    menu.style.left = `${Math.max(8, Math.min(left, innerWidth - menu.offsetWidth - 8))}px`;
  };
  return [opener, menu];
}

function select(element, properties) {
  const prompt = element.placeholder?.text ?? "Select an item";
  const node = el("select", { className: "field", ...properties },
    el("option", { value: "" }, prompt),
    element.options.map((option) => el("option", { value: option.value }, option.text.text)));
  node.value = element.initial_option?.value ?? "";
  return node;
}

function control(element, block, act) {
  const use = (value) =>
    confirmed(element) && act({ block_id: block.block_id, action_id: element.action_id, value });
  if (element.type === "button") return button(element, use);
  if (element.type === "overflow") return overflow(element, use);
  return select(element, {
    ariaLabel: element.placeholder?.text ?? "Select an item",
    onchange: ({ target }) => target.value && use(target.value),
  });
}

function input(block) {
  const { element } = block;
  const common = { name: block.block_id, required: !block.optional };
  const field = element.type !== "plain_text_input" ? select(element, common)
    : el(element.multiline ? "textarea" : "input", {
      ...common,
      className: "field",
      value: element.initial_value ?? "",
      placeholder: element.placeholder?.text ?? "",
      maxLength: element.max_length ?? 3000,
      minLength: element.min_length ?? 0,
      autofocus: true,
    });
  return [
    el("label", {},
      el("strong", {}, textObject(block.label)),
      block.optional && el("span", { className: "faint" }, " (optional)"),
      field),
    el("p", { className: "error", role: "alert" }),
    block.hint && el("p", { className: "faint" }, textObject(block.hint)),
  ];
}

function sectionText({ text, expand }) {
  const node = el("div", {}, textObject(text));
  const isLong = text.text.length > FOLD_CHARACTERS || text.text.split("\n").length > FOLD_LINES;
  if (expand || !isLong) return node;
  node.className = "folded";
  const more = el("button", { type: "button", className: "link" }, "See more");
  more.onclick = () => {
    more.textContent = node.classList.toggle("folded") ? "See more" : "See less";
  };
  return [node, more];
}

const BLOCKS = {
  divider: () => el("hr"),
  header: (block) => el("h2", {}, textObject(block.text)),
  markdown: (block) => mrkdwn(block.text, false),
  rich_text: (block) => block.elements.map(richText),
  context: (block) => block.elements.map((item) => el("span", {}, textObject(item))),
  actions: (block, act) => block.elements.map((element) => control(element, block, act)),
  input,
  section: (block, act) => [
    el("div", { className: "body" },
      block.text && sectionText(block),
      block.fields && el("div", { className: "fields" },
        block.fields.map((field) => el("div", {}, textObject(field))))),
    block.accessory && control(block.accessory, block, act),
  ],
};

export function drawBlocks(blocks, act) {
  return blocks.map((block) =>
    el("div", { className: `block ${block.type}` }, BLOCKS[block.type](block, act)));
}
