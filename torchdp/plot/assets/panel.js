// What is chosen, and the lists beside the map. A point i indexes the lists of page_data.py.
"use strict";

const data = JSON.parse(byId("data").textContent);
const everyPoint = [...data.rows.keys()];
// A cluster (-1 is noise), a phrase and a key of the legend each narrow the rows. `picked` is the
// point that was clicked on the map.
const state = { cluster: null, query: "", column: null, key: null, picked: null };

const number = (count) => count.toLocaleString("en-US");
const rowCount = (count) => `${number(count)} row${count === 1 ? "" : "s"}`;
const folded = (text) => text.normalize("NFKC").toLowerCase().replace(/\s+/g, " ");
const nameOf = (cluster) => (cluster < 0 ? "noise" : data.names[cluster]);
const sizeOf = (cluster) => (cluster < 0 ? data.noise : data.sizes[cluster]);
const colorOf = (cluster) => (cluster < 0 ? GRAY : data.palette[cluster % data.palette.length]);
const valueOf = (column, i) => column.values[column.codes[i]];
const keyOf = (column, i) => column.keyOf[column.codes[i]];
const dot = (color) => make("span", { className: "dot", style: `background:${color}` });
const label = (text) => make("span", { className: "name", dir: "auto", title: text }, text);
const link = (text, onclick) => make("button", { className: "link", onclick }, text);

let searched; // the folded text and values of each row, made for the first search
function matches(i) {
  if (state.key !== null && keyOf(state.column, i) !== state.key) return false;
  if (!state.query) return true;
  searched ??= everyPoint.map((j) => {
    const text = data.texts ? data.texts[j] : nameOf(data.labels[j]);
    return [text, ...data.columns.map((column) => valueOf(column, j))].map(folded).join("\n");
  });
  return searched[i].includes(state.query);
}

function describeRow(i) {
  const cluster = data.labels[i];
  const filled = data.columns.filter((column) => valueOf(column, i));
  const values = filled.map((column) => `${column.name}: ${valueOf(column, i)}`);
  return [
    data.images?.[i] && make("img", { src: data.images[i], alt: "" }),
    data.texts && make("p", { className: "text", dir: "auto" }, data.texts[i]),
    values.length && make("small", { className: "values" }, values.join(" · ")),
    make("small", {}, dot(colorOf(cluster)), `row ${data.rows[i]} · ${nameOf(cluster)}`),
  ].filter(Boolean);
}

function rowItem(i) {
  const item = make("div", { className: "row", tabIndex: 0 }, ...describeRow(i));
  item.classList.toggle("open", i === state.picked);
  item.onclick = () => getSelection().isCollapsed && item.classList.toggle("open");
  item.onkeydown = (event) => event.key === "Enter" && item.classList.toggle("open");
  item.onmouseenter = item.onfocus = () => map.mark(i);
  item.onmouseleave = item.onblur = () => map.mark(-1);
  return item;
}

function clusterItem([cluster, count]) {
  const parts = [dot(colorOf(cluster)), label(nameOf(cluster)), make("small", {}, number(count))];
  return make("button", { className: "cluster", onclick: () => openCluster(cluster) }, ...parts);
}

// A list that makes its first elements only, and more on demand.
function pagedList(items, itemOf, first) {
  const more = make("button", { className: "link more" });
  const list = make("div", {}, more);
  let shown = 0;
  const extend = (count) => {
    more.before(...items.slice(shown, (shown += count)).map(itemOf));
    more.textContent = `Show more (${number(items.length - shown)} left)`;
    if (shown >= items.length) more.remove();
  };
  more.onclick = () => extend(200);
  extend(first);
  return list;
}

function aboutCluster(cluster) {
  const terms = data.terms[cluster] ?? [];
  const nearest = data.nearest[cluster] ?? -1;
  const size = rowCount(sizeOf(cluster));
  return make(
    "div",
    { className: "about" },
    link("← All clusters", () => openCluster(null)),
    make("h2", { dir: "auto" }, dot(colorOf(cluster)), nameOf(cluster)),
    make("small", {}, cluster < 0 ? `${size} in no cluster` : `Cluster ${cluster} · ${size}`),
    terms.length > 3 ? make("p", { dir: "auto" }, terms.slice(3).join(", ")) : null,
    nearest >= 0 ? link(`Nearest: ${nameOf(nearest)}`, () => openCluster(nearest)) : null,
  );
}

function fillPanel(points) {
  const narrowed = state.query || state.key !== null;
  const heading = (text) => make("p", { className: "heading", id: "count", role: "status" }, text);
  const found = `${rowCount(points.length)} ${points.length === 1 ? "matches" : "match"}`;
  const largestFirst = (a, b) => (a[0] < 0) - (b[0] < 0) || b[1] - a[1];
  let parts;
  if (state.cluster !== null) {
    const rows = points.filter((i) => i !== state.picked);
    if (rows.length < points.length) rows.unshift(state.picked);
    const order = state.cluster < 0 || state.picked !== null ? "Rows" : "Rows, the most typical first";
    parts = [aboutCluster(state.cluster), heading(narrowed ? found : order), pagedList(rows, rowItem, 50)];
  } else if (narrowed) {
    const counts = new Map();
    for (const i of points) counts.set(data.labels[i], (counts.get(data.labels[i]) ?? 0) + 1);
    const clusters = [...counts].sort(largestFirst);
    parts = [heading(found), pagedList(clusters, clusterItem, 4), pagedList(points, rowItem, 50)];
  } else {
    const clusters = [...data.sizes.entries(), ...(data.noise ? [[-1, data.noise]] : [])];
    parts = [pagedList(clusters.sort(largestFirst), clusterItem, 200)];
  }
  byId("panel").replaceChildren(...parts);
  byId("panel").scrollTop = 0;
}

function fillLegend() {
  const items = (state.column?.keys ?? []).map(([title, color], key) => {
    const onclick = () => change({ key: key === state.key ? null : key });
    return make("button", { onclick, ariaPressed: String(key === state.key) }, dot(color), label(title));
  });
  const { scrollTop } = byId("legend");
  byId("legend").replaceChildren(...items);
  byId("legend").scrollTop = scrollTop;
}

function change(changes) {
  Object.assign(state, { picked: null }, changes);
  const { cluster, column } = state;
  const matching = everyPoint.filter(matches);
  const points = cluster === null ? matching : matching.filter((i) => data.labels[i] === cluster);
  fillPanel(points);
  fillLegend();
  const shade = (i) => (column ? column.keys[keyOf(column, i)][1] : colorOf(data.labels[i]));
  map.draw(points, shade, matching);
  return points;
}

function openCluster(cluster) {
  const points = change({ cluster });
  map.show(cluster === null || !points.length ? map.whole : map.boxOf(points, 0.3));
}

document.title = byId("title").textContent = data.title;
byId("notes").textContent = data.notes.join(" ");
const choices = ["cluster", ...data.columns.map((column) => column.name)];
byId("color").append(...choices.map((name) => make("option", {}, `Color: ${name}`)));
byId("color").hidden = !data.columns.length;
byId("color").onchange = ({ target }) =>
  change({ column: data.columns[target.selectedIndex - 1] ?? null, key: null });
let typing;
byId("search").oninput = ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(() => change({ query: folded(target.value).trim() }), 200);
};
const map = new PointMap(data, describeRow, (i) => change({ cluster: data.labels[i], picked: i }));
change({});
