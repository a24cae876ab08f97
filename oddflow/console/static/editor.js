import { ask, graph, make, tell } from "./parts.js";

// Adds a node to the text, and wires `from` to it. All else stays as it is written.
function withNode(text, name, settings, from) {
  const lines = text.trimEnd().split("\n"), first = lines.findIndex((line) => /^nodes:/.test(line)) + 1;
  const depth = (line) => (/^\s*(#|$)/.test(line) ? Infinity : line.search(/\S/));
  const next = (start, fits) => { const at = lines.findIndex((line, i) => i > start && fits(line)); return at < 0 ? lines.length : at; };
  const indent = " ".repeat(depth(lines[next(first - 1, (line) => depth(line) < Infinity)]));
  const block = Object.entries(settings).map(([key, value]) => `${indent}${indent}${key}: ${value}`);
  lines.splice(next(first - 1, (line) => depth(line) === 0), 0, `${indent}${name}:`, ...block);
  const source = lines.findIndex((line) => line.startsWith(`${indent}${from}:`));
  if (from && source >= 0) {
    const end = next(source, (line) => depth(line) <= indent.length), wires = next(source - 1, (line) => /\bwires:/.test(line));
    if (wires >= end) lines.splice(source + 1, 0, `${" ".repeat(depth(lines[source + 1]))}wires: [${name}]`);
    else lines[wires] = lines[wires].replace(/wires:\s*\[/, `wires: [${name}, `);
  }
  return `${lines.join("\n")}\n`;
}

export async function editor() {
  let [{ text, version }, schema] = await Promise.all([ask("flow"), ask("schema")]);
  const area = make("textarea", { "aria-label": "Flow file", spellcheck: "false" }, text);
  const picture = make("div"), messages = make("pre", { role: "status" }), fields = make("div");
  const types = schema.properties.nodes.additionalProperties.properties.type.enum;
  const type = make("select", { "aria-label": "Type" }, make("option"), types.map((name) => make("option", {}, name)));
  const field = (name, note, value = "") =>
    make("label", {}, name, make("input", { name, placeholder: value, "aria-label": name }), make("small", {}, note));
  let timer;

  async function check() {
    const checked = area.value;
    const outcome = await ask("check", "", { text: checked }).catch((error) => error);
    if (checked !== area.value) return;
    const failed = outcome instanceof Error;
    [messages.textContent, messages.className] = failed ? [outcome.message, "critical"] : ["The flow is valid.", ""];
    if (!failed) picture.replaceChildren(graph(outcome));
  }
  area.oninput = () => { clearTimeout(timer); timer = setTimeout(check, 400); };

  type.onchange = () => {
    const { properties = {}, required = [], description } = schema.$defs[type.value] ?? {};
    const names = new Set([...required, ...Object.keys(properties).filter((name) => !["type", "wires"].includes(name))]);
    fields.replaceChildren(make("p", {}, description),
      field("name", "What to call it."), field("from", "The node that feeds it."), field("to", "The nodes that it feeds."),
      ...[...names].map((name) => field(name, properties[name].description, JSON.stringify(properties[name].default ?? undefined))),
      make("button", {}, "Add"));
  };
  const onsubmit = (event) => {
    event.preventDefault();
    const { name, from, to, ...given } = Object.fromEntries([...new FormData(event.target)].filter(([, value]) => value));
    area.value = withNode(area.value, name ?? type.value, { type: type.value, ...given, ...(to && { wires: `[${to}]` }) }, from);
    type.value = "";
    fields.replaceChildren();
    check();
  };
  const onclick = () => ask("deploy", "", { text: area.value, version }).then((saved) => {
    [area.value, version] = [saved.text, saved.version];
    tell("Saved. The flow reloads, and keeps its state.");
  }, (error) => tell(error.message));

  await check();
  return [make("h2", {}, "Edit"), make("div", { class: "beside" },
    make("div", {}, area, messages, make("button", { onclick }, "Deploy")),
    make("div", {}, picture, make("form", { onsubmit, class: "card" }, make("label", {}, "Add a node", type), fields)))];
}
