// The network: the topology's switches and links, and whatever else the paths have shown.

import { besideNeighbours, byCoordinates, byTiers, usualSpacing } from "./layout.js";

const NOW = "#0072b2";
const WAS = "#d55e00";
const SUSPECT = "#c8102e";
const ROOMY = 36; // Pixels from a switch to the next. With less, only those that matter show their names.
const STEP = 60;

// `unit` is the length in the drawing that takes one pixel, and `room` is 1, or less where switches are crowded.
const style = (unit, room) =>
  [
    ["node", { label: room < 1 ? "" : "data(label)", width: 16 * unit * room, height: 16 * unit * room,
      "background-color": "#39424e", color: "#1c2430", "font-size": 11.5 * unit, "text-valign": "bottom",
      "text-margin-y": 3 * unit, "text-outline-color": "#f4f6f8", "text-outline-width": 2 * unit,
      "text-max-width": 120 * unit, "text-wrap": "ellipsis" }],
    ["node[flows = 0]", { "background-color": "#98a2b0" }],
    ["edge", { width: (edge) => unit * Math.max(room * edge.data("width"), 0.7), "line-color": "#7d8898", "curve-style": "straight" }],
    ["edge[flows = 0]", { "line-color": "#c3cad4" }],
    [".dim", { opacity: 0.5 }],
    ["edge.was, edge.now", { width: 6 * unit * Math.max(room, 0.6), "z-index": 2 }],
    ["edge.was", { "line-color": WAS, "line-style": "dashed", "line-dash-pattern": [8 * unit, 4 * unit] }],
    ["edge.now", { "line-color": NOW, "line-style": "solid", "z-index": 3 }],
    ["node.was", { "background-color": WAS }],
    ["node.now", { "background-color": NOW }],
    ["edge.suspect", { width: 5 * unit, "line-color": SUSPECT, "line-style": "solid", "z-index": 5, opacity: 1,
      "mid-source-arrow-shape": (edge) => (edge.data("backward") ? "triangle" : "none"), "mid-source-arrow-color": SUSPECT,
      "mid-target-arrow-shape": (edge) => (edge.data("forward") ? "triangle" : "none"), "mid-target-arrow-color": SUSPECT,
      "arrow-scale": 1.3 * Math.sqrt(unit), label: "data(loss)", color: SUSPECT, "font-size": 12 * unit, "font-weight": "bold",
      "text-margin-y": -20 * unit, "text-wrap": "wrap", "text-outline-color": "#f4f6f8", "text-outline-width": 3 * unit }],
    ["node.chosen, node.end, node.pointed", { label: "data(label)", width: 16 * unit, height: 16 * unit, opacity: 1, "z-index": 4 }],
    ["node.suspect", { label: (node) => `${node.data("label")}\n${node.data("loss")}`, "text-wrap": "wrap", color: SUSPECT,
      shape: "diamond", width: 24 * unit, height: 24 * unit, "background-color": SUSPECT, opacity: 1, "z-index": 5 }],
    ["node.chosen", { "border-width": 3 * unit, "border-color": "#e69f00" }],
    ["edge.chosen", { "underlay-color": "#e69f00", "underlay-padding": 6 * unit, "underlay-opacity": 0.7, opacity: 1 }],
  ].map(([selector, properties]) => ({ selector, style: properties }));

const edgeId = (one, other) => [one, other].sort().join("~");

export class NetworkMap {
  constructor(container, onSwitch, onLink) {
    this.graph = cytoscape({ container, style: style(1, 1), maxZoom: 20, autounselectify: true, boxSelectionEnabled: false });
    this.graph.on("tap", "node", ({ target }) => onSwitch(target.id()));
    this.graph.on("tap", "edge", ({ target }) => onLink(target.data("busier")));
    this.graph.on("mouseover mouseout", "node", ({ target, type }) => target.toggleClass("pointed", type === "mouseover"));
    this.graph.on("dragpan scrollzoom pinchzoom", () => (this.isMoved = true));
    this.graph.on("zoom", () => {
      clearTimeout(this.rescaling);
      this.rescaling = setTimeout(() => this.#rescale(), 80);
    });
    container.addEventListener("keydown", (event) => this.#steer(event));
    container.addEventListener("mousedown", () => container.focus({ preventScroll: true }));
    new ResizeObserver(() => this.graph.resize() && !this.isMoved && this.fit()).observe(container);
  }

  fit() {
    this.graph.fit(undefined, 30);
    this.graph.zoom({ level: Math.min(this.graph.zoom(), 1.5), renderedPosition: this.#centre() });
    this.isMoved = false;
  }

  // Switches, links and names keep their size on the screen, so zooming in makes room between them.
  #rescale() {
    const zoom = this.graph.zoom();
    const pixels = (this.spacing ?? ROOMY) * zoom;
    this.graph.style(style(Math.min(1, Math.max(pixels / 70, 0.8)) / zoom, Math.max(Math.min(pixels / ROOMY, 1), 0.25)));
  }

  #centre() {
    return { x: this.graph.width() / 2, y: this.graph.height() / 2 };
  }

  #steer(event) {
    const move = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 1.4, "=": 1.4, "-": 1 / 1.4 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(move || factor || event.key === "0")) return;
    event.preventDefault();
    this.isMoved = true;
    if (move) this.graph.panBy({ x: STEP * move[0], y: STEP * move[1] });
    else if (factor) this.graph.zoom({ level: this.graph.zoom() * factor, renderedPosition: this.#centre() });
    else this.fit();
  }

  // Nothing is ever taken off, so that the picture holds still as the filters change.
  show(topology, switches, links, suspects) {
    const graph = this.graph;
    const [nodes, edges] = [graph.nodes().length, graph.edges().length];
    const find = (group, data) => graph.getElementById(data.id)[0] ?? graph.add({ group, data })[0];
    const node = (id, name) => find("nodes", { id, label: name ?? id, flows: 0 });
    const edge = ([source, target]) => {
      node(source), node(target);
      return find("edges", { id: edgeId(source, target), source, target, busier: [source, target], flows: 0, width: 1 });
    };
    graph.batch(() => {
      for (const one of topology.switches) node(one.id, one.name);
      topology.links.forEach(edge);
      graph.elements().data("flows", 0);
      for (const one of switches) {
        const found = node(one.switch, one.name);
        found.data({ flows: one.flows, tier: Math.min(one.tier, found.data("tier") ?? Infinity) });
      }
      for (const one of links) {
        const found = edge(one.link); // The busier direction comes first.
        found.data(found.data("flows") ? { flows: found.data("flows") + one.flows } : { flows: one.flows, busier: one.link });
      }
      graph.$(".suspect").removeClass("suspect").removeData("loss forward backward");
      for (const one of suspects) {
        const found = one.place === "link" ? edge(one.link) : node(one.switch, one.name);
        const way = one.place !== "link" ? null : (found.source().id() === one.link[0] ? "forward" : "backward");
        found.addClass("suspect").data({ loss: [found.data("loss"), one.label].filter(Boolean).join("\n"), [way ?? "forward"]: true });
      }
      const most = graph.edges().max((one) => one.data("flows")).value;
      graph.edges().forEach((one) => void one.data("width", 1 + 5 * Math.sqrt(one.data("flows") / (most || 1))));
    });
    const hasCoordinates = topology.switches.some((one) => one.position);
    if (graph.nodes().length > nodes || (graph.edges().length > edges && !hasCoordinates)) this.#arrange(topology, hasCoordinates);
    return graph.nodes().length;
  }

  #arrange(topology, hasCoordinates) {
    const nodes = this.graph.nodes();
    const hasTiers = nodes.every((node) => node.data("tier") !== undefined);
    const places = hasCoordinates ? byCoordinates(topology.switches) : hasTiers && byTiers(nodes);
    if (places) {
      nodes.forEach((node, turn) => void (places.has(node.id()) || places.set(node.id(), besideNeighbours(node, places, turn))));
      nodes.positions((node) => places.get(node.id()));
    } else {
      // A force layout takes seconds from a few hundred switches on.
      const name = nodes.length > 300 ? "breadthfirst" : "cose";
      this.graph.layout({ name, animate: false, fit: false, randomize: true, idealEdgeLength: 70, circle: true }).run();
    }
    this.spacing = usualSpacing(nodes.map((node) => node.position()));
    if (!this.isMoved) this.fit();
    this.#rescale();
  }

  light(now, was, chosenSwitch, chosenLink) {
    const graph = this.graph;
    const parts = (path) => [...path, ...path.slice(1).map((hop, place) => edgeId(path[place], hop))];
    const mark = (ids, name) => ids.forEach((id) => graph.getElementById(id).addClass(name).removeClass("dim"));
    graph.batch(() => {
      graph.elements().removeClass("now was chosen end").toggleClass("dim", now.length > 0);
      mark(was.flatMap(parts), "was");
      mark(now.flatMap(parts), "now");
      mark(now.flatMap((path) => [path[0], path.at(-1)]), "end");
      mark([chosenSwitch, chosenLink.length === 2 && edgeId(...chosenLink)].filter(Boolean), "chosen");
    });
  }
}
