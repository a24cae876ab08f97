import { editor } from "./editor.js";
import { ask, chart, graph, link, make, shown, table, tell } from "./parts.js";

const main = document.querySelector("main");
const heading = (text) => make("h2", {}, text);
const span = (seconds) => {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
};
let overview, before;

function command(label, action, subject, more = {}) {
  const onclick = async () => {
    try {
      const { number } = await ask("command", "", { action, subject, ...more });
      tell(`Done: ${action}, logged as number ${number}. See Feedback.`);
      await show();
    } catch (error) { tell(error.message); }
  };
  return make("button", { onclick }, label);
}

function card(incident) {
  const said = incident.false_alarm ? ", called false" : incident.acknowledged ? ", acknowledged" : "";
  return make("article", { class: "card" },
    make("h3", {}, make("span", { class: incident.severity }, `${incident.severity} `),
      incident.sensor === "*" ? "many sensors" : link("sensor", incident.sensor),
      make("small", {}, ` ${incident.kind}, ${incident.state}${said}`)),
    make("p", {}, incident.text),
    !incident.acknowledged && command("Acknowledge", "ack", incident.id),
    !incident.false_alarm && command("False alarm", "false-alarm", incident.id));
}

const pages = {
  async flow(name) {
    const nodes = overview.nodes.map((node) => {
      const earlier = before?.nodes.find((other) => other.name === node.name);
      const rate = earlier && Math.max(node.given - earlier.given, 0) * 1000 / (overview.at - before.at);
      const figures = [
        node.given !== null && (earlier ? `${shown(Math.round(rate))}/s` : `${shown(node.given)} records`),
        node.behind && `${span(node.behind)} behind`, node.dropped && `${shown(node.dropped)} dropped`,
      ];
      return { ...node, figures: figures.filter(Boolean).join(", ") };
    });
    const node = nodes.find((node) => node.name === name);
    return [heading("Flow"), graph(nodes), nodes.map((one) => one.problem && make("p", { class: "critical" }, one.problem)),
      node ? [heading(`Latest records of ${name}`), table(await ask("sample", name), "None yet."), table([node.counts])]
        : [heading("Gravest incidents"), (await ask("incidents")).slice(0, 4).map(card)]];
  },
  async incidents() {
    const found = await ask("incidents");
    return [heading("Incidents: open, or closed in the last day"), found.length ? found.map(card) : "None."];
  },
  async sensors() {
    const list = make("div"), input = make("input", { type: "search", "aria-label": "Search", placeholder: "Search" });
    input.oninput = async () => {
      const text = input.value, { count, sensors } = await ask("sensors", text);
      if (text === input.value)
        list.replaceChildren(make("p", {}, `${shown(count)} found.`), table(sensors.map((name) => ({ sensor: link("sensor", name) }))));
    };
    await input.oninput();
    return [heading("Sensors"), input, list];
  },
  async sensor(name) {
    const page = await ask("sensor", name);
    const reasons = Object.entries(page.nodes).map(([node, units]) => [make("h3", {}, node),
      table(units.map(({ views, ...facts }) => facts)),
      units.map((unit) => unit.views?.length > 0 && table(unit.views.map(({ name, ...view }) => ({ field: unit.field, view: name, ...view }))))]);
    return [heading(name), command("Mute for a day", "mute", name, { duration: "1d" }), command("It was replaced", "reset", name),
      make("div", { class: "beside" }, page.charts.map(chart)), page.incidents.map(card), heading("How it is judged"), reasons];
  },
  async health() {
    const rows = (await ask("ranking")).map((row) => ({ ...row, sensor: link("sensor", row.sensor) }));
    return [heading("Health: agreement with the neighbours, the worst first"), table(rows, "detect.peers has judged no series yet.")];
  },
  async feedback() {
    const rows = (await ask("feedback")).slice(-200).reverse().map((row) => (
      { ...row, undone: row.undone || (row.action !== "reset" && command("Undo", "undo", String(row.number))) || "" }));
    return [heading("Feedback"), table(rows, "None yet.")];
  },
  edit: editor,
};

function login() {
  const input = make("input", { type: "password" });
  const onsubmit = (event) => { event.preventDefault(); sessionStorage.token = input.value; show(); };
  return make("form", { onsubmit }, make("label", {}, "Token", input), make("button", {}, "Open"));
}

async function show(periodic) {
  const address = location.hash, [asked, subject] = address.slice(1).split("/");
  const page = Object.hasOwn(pages, asked) ? asked : "flow";
  try {
    [before, overview] = [overview, { ...(await ask("overview")), at: Date.now() }];
    document.querySelector("#name").textContent = document.title = overview.flow;
    document.querySelector("#figures").textContent = `${overview.status}, ${shown(overview.sensors)} sensors, `
      + `${shown(Math.round(overview.rate))} readings/s${overview.lag === null ? "" : `, lag ${span(overview.lag)}`}`;
    for (const tab of document.querySelectorAll("nav a")) {
      tab.toggleAttribute("aria-current", tab.hash === `#${page}`);
      tab.hidden = tab.hash === "#edit" && !overview.editable;
    }
    // A page is not rebuilt under someone's hands.
    const inUse = () => main.querySelector("input, textarea, :focus-visible, button:hover");
    if (periodic && inUse()) return;
    const parts = await pages[page](decodeURIComponent(subject ?? ""));
    if (address === location.hash && !(periodic && inUse())) main.replaceChildren(make("div", {}, parts));
  } catch (error) {
    if (error.status === 401) periodic || main.replaceChildren(login());
    else if (periodic) document.querySelector("#figures").textContent = "no answer from the flow";
    else main.replaceChildren(make("p", {}, error.message));
  }
}

onhashchange = () => { tell(""); show().then(() => main.focus({ preventScroll: true })); };
await show();
for (;;) {
  await new Promise((resume) => setTimeout(resume, 3000));
  if (!document.hidden) await show(true);
}
