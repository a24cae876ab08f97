// What the pages are built from. Every name goes into the page as a text node.

const SVG = new Set(["svg", "g", "rect", "path", "text"]);

export function make(tag, attributes = {}, ...children) {
  const inSvg = SVG.has(tag) || attributes.svg;
  const element = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(3).filter((child) => child || child === 0));
  return element;
}

export async function ask(route, subject, body) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.token ?? ""}` };
  const options = body ? { method: "POST", body: JSON.stringify(body), headers } : { headers };
  const reply = await fetch(`api/${route}?q=${encodeURIComponent(subject ?? "")}`, options);
  const answer = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(answer.error), { status: reply.status });
  return answer;
}

export const tell = (text) => (document.querySelector("#notice").textContent = text);
export const link = (page, name) => make("a", { href: `#${page}/${encodeURIComponent(name)}` }, name);

export function shown(value) {
  if (typeof value === "number") return value.toLocaleString("en", { maximumSignificantDigits: value % 1 ? 4 : 21 });
  if (Array.isArray(value)) return value.map(shown).join(" to ");
  return value instanceof Node ? value : String(value ?? "");
}

export function table(rows, otherwise) {
  if (!rows.length) return make("p", {}, otherwise);
  const names = [...new Set(rows.flatMap(Object.keys))];
  const head = make("tr", {}, names.map((name) => make("th", {}, name.replaceAll("_", " "))));
  const body = rows.map((row) => make("tr", {}, names.map((name) => make("td", {}, shown(row[name])))));
  return make("div", { class: "scroll", tabindex: 0 }, make("table", {}, head, body));
}

export function graph(nodes) {
  const depths = new Map(nodes.map((node) => [node.name, 0]));
  for (const _ of nodes)
    for (const node of nodes)
      for (const wire of node.wires) depths.set(wire, Math.max(depths.get(wire), depths.get(node.name) + 1));
  const filled = [], places = new Map();
  for (const [name, depth] of depths) {
    filled[depth] = (filled[depth] ?? 0) + 1;
    places.set(name, [2 + 250 * depth, 88 * filled[depth] - 86]);
  }
  const wires = nodes.flatMap((node) => node.wires.map((wire) => {
    const [x, y] = places.get(node.name), [u, v] = places.get(wire);
    return make("path", { d: `M${x + 180} ${y + 35}C${x + 220} ${y + 35} ${u - 40} ${v + 35} ${u} ${v + 35}` });
  }));
  const boxes = nodes.map((node) => {
    const [x, y] = places.get(node.name);
    return make("a", { svg: 1, href: `#flow/${encodeURIComponent(node.name)}`, transform: `translate(${x} ${y})` },
      make("rect", { width: 180, height: 70, rx: 6, class: node.problem || node.dropped ? "troubled" : "" }),
      make("text", { x: 10, y: 21 }, node.name.slice(0, 22)),
      make("text", { x: 10, y: 40, class: "faint" }, node.type),
      make("text", { x: 10, y: 58, class: "faint" }, node.figures));
  });
  const size = { width: 250 * filled.length - 64, height: 88 * Math.max(...filled) - 12 };
  return make("div", { class: "scroll" }, make("svg", size, wires, boxes));
}

export function chart({ node, field, points }) {
  const last = points.at(-1), time = (text) => Date.parse(text), ahead = last.latest ? last : null;
  const level = "limit" in last && last.limit === null || !("value" in last) ? "probability" : "value";
  const values = points.flatMap((point) => [point[level], point.lower, point.upper, ahead?.limit]).filter(Number.isFinite);
  if (!values.length) return null;
  const low = Math.min(...values), high = Math.max(...values);
  const start = time(points[0].time), end = time(ahead?.latest ?? last.time);
  const at = (when, value) =>
    `${60 + 535 * (time(when) - start) / (end - start || 1)} ${150 - 140 * (value - low) / (high - low || 1)}`;
  const line = (name) => points.filter((point) => Number.isFinite(point[name])).map((point) => at(point.time, point[name]));
  const path = (style, steps, join = "L") => steps.length > 0 && make("path", { class: style, d: `M${steps.join(join)}h0` });
  const label = (x, y, text, anchor = "start") => make("text", { x, y, class: "faint", "text-anchor": anchor }, text);
  const day = (moment) => new Date(moment).toISOString().slice(0, 16).replace("T", " ");
  const now = ahead && at(last.time, last.value);
  return make("div", { class: "card" }, make("h3", {}, `${field} `, make("small", {}, node)),
    make("svg", { viewBox: "0 0 600 175", role: "img", "aria-label": `${level} of ${field}` },
      path("band", [...line("upper"), ...line("lower").reverse()]),
      path("value", line(level)),
      path("outlier", points.filter((p) => p.outlier && p.value !== null).map((p) => at(p.time, p.value)), "h0M"),
      ahead && path("band", [now, at(last.earliest, last.limit), at(last.latest, last.limit)]),
      ahead && path("projection", [now, at(last.target_time, last.limit)]),
      label(0, 16, shown(high)), label(0, 150, shown(low)), label(60, 171, day(start)), label(595, 171, `${day(end)} UTC`, "end")));
}
