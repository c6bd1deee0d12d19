// The map. Plotly draws the points, and pans and zooms. Names and the tip are plain elements on top
// of it, since Plotly would read tags and entities in a text.
"use strict";

const [GRAY, PALE] = ["#b8b8b8", "#dfe3e9"]; // for noise, and for the rows that are not chosen
const byId = (id) => document.getElementById(id);

// Strings among the children become text nodes: nothing on this page is parsed as HTML.
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child !== null));
  return element;
}

class PointMap {
  static REACH = 14; // pixels from the pointer to a point
  static AREA_PER_NAME = 16000; // square pixels
  static MAX_NAMES = 80;

  // tipOf(i) gives the elements that describe point i, and onPick(i) follows a click on it.
  constructor(data, tipOf, onPick) {
    Object.assign(this, { data, tipOf, element: byId("map"), layers: [], reachable: [], live: {} });
    this.whole = this.boxOf(data.x.keys());
    const layout = {
      ...this.room(),
      xaxis: { visible: false, range: [...this.whole.x] },
      yaxis: { visible: false, range: [...this.whole.y], scaleanchor: "x" },
      margin: { l: 0, r: 0, t: 0, b: 0 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      showlegend: false,
      hovermode: false,
      dragmode: "pan",
    };
    this.config = { scrollZoom: true, displayModeBar: false, doubleClick: false, showTips: false };
    Plotly.newPlot(this.element, [], layout, this.config);
    this.show(this.whole);
    this.element.on("plotly_relayouting", (live) => this.moved(live));
    this.element.on("plotly_relayout", () => this.moved({}));
    new ResizeObserver(() => this.resized()).observe(byId("stage"));

    // While a button is down Plotly covers the page, so the release is heard on the window.
    this.element.addEventListener("pointerdown", (down) => {
      const release = (up) => {
        if (Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) > 4) return;
        const point = this.pointAt(up);
        if (point >= 0) onPick(point);
        this.mark(point, true); // a finger does not hover
      };
      window.addEventListener("pointerup", release, { once: true });
    });
    this.element.addEventListener("mousemove", (move) => this.mark(this.pointAt(move), true));
    this.element.addEventListener("mouseleave", () => this.mark(-1));
    byId("zoom-in").onclick = () => this.zoomBy(2);
    byId("zoom-out").onclick = () => this.zoomBy(1 / 2);
    byId("zoom-all").onclick = () => this.show(this.whole);
  }

  // Draw the `points` in their colors, and all others pale. Plotly is far quicker with a layer for
  // each color than with a color for each point. The pointer finds only the `reachable` ones.
  draw(points, colorOf, reachable) {
    const { x, y } = this.data;
    const colors = new Array(x.length).fill(PALE);
    for (const i of points) colors[i] = colorOf(i);
    const groups = new Map([[PALE, []], [GRAY, []]]); // these lie below
    colors.forEach((color, i) => (groups.get(color) ?? groups.set(color, []).get(color)).push(i));
    this.reachable = reachable;
    this.few = points.length < Math.min(300, x.length / 10); // and so they must stand out
    this.layers = [...groups].filter(([, members]) => members.length).map(([color, members]) => ({
      type: "scattergl",
      mode: "markers",
      x: Float32Array.from(members, (i) => x[i]),
      y: Float32Array.from(members, (i) => y[i]),
      marker: { color, opacity: 0.8 },
    }));
    this.render();
  }

  render() {
    this.size = this.pointSize();
    const layers = this.layers.map((layer) => {
      const size = this.few && layer.marker.color !== PALE ? Math.max(this.size, 7) : this.size;
      return { ...layer, marker: { ...layer.marker, size } };
    });
    Plotly.react(this.element, layers, this.element.layout, this.config);
    this.writeNames();
  }

  pointSize() {
    const { width, height } = this.view();
    const size = 0.36 * Math.sqrt((width * height * this.zoom()) / this.data.x.length);
    return size < 3 ? 2.5 : size < 5.5 ? 4.5 : 7; // few steps, as each change is a new drawing
  }

  view() {
    const { layout } = this.element;
    const range = (axis) => layout[axis].range.map((end, at) => this.live[`${axis}.range[${at}]`] ?? end);
    const [[left, right], [bottom, top]] = [range("xaxis"), range("yaxis")];
    const { width, height } = layout;
    const middle = [(left + right) / 2, (bottom + top) / 2];
    return { left, top, width, height, middle, scale: width / (right - left) };
  }

  room() {
    const { clientWidth, clientHeight } = this.element; // 0 in a frame that is not shown yet
    return { width: Math.max(clientWidth, 10), height: Math.max(clientHeight, 10) };
  }

  scaleFor({ x, y }, { width, height } = this.view()) {
    return Math.min(width / (x[1] - x[0]), height / (y[1] - y[0]));
  }

  zoom() {
    return this.view().scale / this.scaleFor(this.whole);
  }

  boxOf(points, margin = 0.07) {
    const all = [...points];
    const span = (values) => {
      const low = all.reduce((least, i) => Math.min(least, values[i]), Infinity);
      const high = all.reduce((most, i) => Math.max(most, values[i]), -Infinity);
      const room = margin * (high - low) + 0.5;
      return [low - room, high + room];
    };
    return { x: span(this.data.x), y: span(this.data.y) };
  }

  show(box) {
    const middle = [box.x, box.y].map(([low, high]) => (low + high) / 2);
    this.place(middle, this.scaleFor(box));
  }

  zoomBy(factor) {
    const { middle, scale } = this.view();
    this.place(middle, scale * factor);
  }

  place([x, y], scale, size = {}) {
    const { width, height } = { ...this.view(), ...size };
    const [dx, dy] = [width / scale / 2, height / scale / 2];
    const ranges = { "xaxis.range": [x - dx, x + dx], "yaxis.range": [y - dy, y + dy] };
    Plotly.relayout(this.element, { ...size, ...ranges });
  }

  resized() {
    const [size, { width, height, middle }] = [this.room(), this.view()];
    if (size.width === width && size.height === height) return;
    this.place(middle, this.zoom() * this.scaleFor(this.whole, size), size);
  }

  // During a drag or a scroll the ranges are `live`: the layout gets them only at its end.
  moved(live) {
    this.live = live;
    this.mark(-1);
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.writeNames());
    clearTimeout(this.rest);
    if (Object.keys(live).length) return;
    this.rest = setTimeout(() => this.pointSize() !== this.size && this.render(), 300);
  }

  // The finest level whose names have room. Those below the clusters' own wait for a closer look.
  level() {
    const { levels, ownLevel } = this.data;
    const { width, height } = this.view();
    const zoom = this.zoom();
    const room = Math.max((width * height) / PointMap.AREA_PER_NAME, 12) * zoom ** 1.5;
    const fits = (names, at) => names.length <= room && zoom >= 1.9 ** (at - ownLevel) * 0.95;
    return Math.max(levels.findLastIndex(fits), 0);
  }

  // The larger clusters come first, and a name that would cover another is left out.
  writeNames() {
    const { left, top, width, height, scale } = this.view();
    const spans = [];
    const boxes = [];
    const pen = (this.pen ??= make("canvas", {}).getContext("2d"));
    pen.font = `650 12px ${getComputedStyle(document.body).fontFamily}`;
    for (const place of this.data.levels[this.level()]) {
      const [name, x, y] = place;
      let [u, v] = [(x - left) * scale, (top - y) * scale];
      if (u < 0 || u > width || v < 0 || v > height) continue;
      const length = (place[3] ??= pen.measureText(name).width);
      const [w, h] = [Math.min(length, 170) + 10, 15 * Math.ceil(length / 160) + 6];
      u = Math.min(Math.max(u, w / 2), width - w / 2);
      v = Math.max(v - h / 2, h / 2); // so as not to hide a small cluster
      const covers = (box) => 2 * Math.abs(box.u - u) < box.w + w && 2 * Math.abs(box.v - v) < box.h + h;
      if (boxes.some(covers)) continue;
      boxes.push({ u, v, w, h });
      spans.push(make("span", { dir: "auto", style: `left:${u}px;top:${v}px` }, name));
      if (spans.length === PointMap.MAX_NAMES) break;
    }
    byId("names").replaceChildren(...spans);
  }

  pointAt({ clientX, clientY }) {
    const { left, top, scale } = this.view();
    const { x, y } = this.data;
    const corner = this.element.getBoundingClientRect();
    const [u, v] = [left + (clientX - corner.left) / scale, top - (clientY - corner.top) / scale];
    let [nearest, least] = [-1, (PointMap.REACH / scale) ** 2];
    for (const i of this.reachable) {
      const square = (x[i] - u) ** 2 + (y[i] - v) ** 2;
      if (square < least) [nearest, least] = [i, square];
    }
    return nearest;
  }

  // Put a ring around point i, or around none if it is -1.
  mark(i, withTip = false) {
    const [ring, tip] = [byId("ring"), byId("tip")];
    ring.hidden = i < 0;
    tip.hidden = i < 0 || !withTip;
    if (i < 0) return;
    const { left, top, width, height, scale } = this.view();
    const [u, v] = [(this.data.x[i] - left) * scale, (top - this.data.y[i]) * scale];
    ring.style.cssText = `left:${u}px;top:${v}px`;
    if (!withTip) return;
    tip.replaceChildren(...this.tipOf(i));
    const beside = (at, size, room) => Math.max(at + 14 + size < room ? at + 14 : at - 14 - size, 4);
    tip.style.cssText = `left:${beside(u, tip.offsetWidth, width)}px;top:${beside(v, tip.offsetHeight, height)}px`;
  }
}
