// Sorts, searches, pages and saves the table of genes. Cells are only ever set as text.
"use strict";

(function () {
  const element = (id) => document.getElementById(id);
  const table = element("gene-table");
  if (!table) return;
  const data = JSON.parse(element("gene-data").textContent);
  const heads = Array.from(table.tHead.rows[0].cells);
  const kinds = heads.map((head) => head.className);
  const genes = data.rows.map((cells, rank) => ({
    cells,
    rank,
    words: cells.filter((_, k) => kinds[k] === "text").join("\n").toLowerCase(),
  }));
  const collator = new Intl.Collator("en", { numeric: true });
  // A number without its commas, and without the sign that marks a capped value.
  const digits = (cell) => cell.replace(/[,<\u2264\u2265]/g, "");
  // For each kind of column, the value by which a cell is sorted.
  const keys = {
    text: (cell) => cell,
    number: (cell) => Number(digits(cell)),
    // P-values sort by their logarithm, since 1e-400 would be zero as a number.
    p: (cell) => {
      if (cell.startsWith("<")) return -Number.MAX_VALUE;
      const [mantissa, exponent] = cell.split("e");
      return Math.log10(Number(mantissa)) + Number(exponent || 0);
    },
  };
  let matches = [];
  let start = 0;

  function row(gene) {
    const line = document.createElement("tr");
    gene.cells.forEach((text, k) => {
      let cell = line.insertCell();
      cell.className = kinds[k];
      if (k === 0 && data.plotted.includes(gene.rank)) {
        cell = cell.appendChild(document.createElement("a"));
        cell.href = `#gene-${data.plotted.indexOf(gene.rank) + 1}`;
      }
      cell.textContent = text;
    });
    return line;
  }

  function show(from) {
    start = from;
    const page = matches.slice(start, start + data.page);
    table.tBodies[0].replaceChildren(...page.map(row));
    const [first, last, all] = [start + 1, start + page.length, matches.length].map((n) =>
      n.toLocaleString("en"),
    );
    element("count").textContent = page.length ? `${first} to ${last} of ${all}` : "No gene matches";
    element("save").textContent = `Save ${all} as TSV`;
    element("previous").disabled = start === 0;
    element("next").disabled = start + data.page >= matches.length;
  }

  function filter() {
    const words = element("search").value.toLowerCase().split(/\s+/);
    const found = genes.filter((gene) => words.every((word) => gene.words.includes(word)));
    const only = element("only") && element("only").checked;
    matches = only ? found.filter((gene) => gene.rank < data.egenes) : found;
    show(0);
    if (found.length && !matches.length) {
      element("count").textContent = `No eGene matches; other genes that do: ${found.length}`;
    }
  }

  function sort(k) {
    const sign = heads[k].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((head) => head.removeAttribute("aria-sort"));
    heads[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = kinds[k] === "text" ? collator.compare : (a, b) => a - b;
    genes.forEach((gene) => (gene.key = keys[kinds[k]](gene.cells[k])));
    // Empty cells go last either way.
    genes.sort(
      (a, b) => !a.cells[k] - !b.cells[k] || sign * compare(a.key, b.key) || a.rank - b.rank,
    );
    filter();
  }

  // A cell of column k as it is written to the TSV file.
  function field(cell, k) {
    if (!cell) return "NA";
    if (kinds[k] !== "text") return digits(cell);
    // A leading apostrophe keeps a spreadsheet from running an ID such as =1+1 as a formula.
    return cell.replace(/[\t\r\n]/g, " ").replace(/^(?=\s*[-=+@"])/, "'");
  }

  // Saves every row that matches the search, in the order shown.
  function save() {
    const lines = [data.names, ...matches.map((gene) => gene.cells.map(field))];
    const text = lines.map((fields) => `${fields.join("\t")}\n`);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(text, { type: "text/tab-separated-values" }));
    link.download = "genes.tsv";
    link.click();
  }

  heads.forEach((head, k) => head.addEventListener("click", () => sort(k)));
  element("controls").addEventListener("input", filter);
  element("previous").addEventListener("click", () => show(start - data.page));
  element("next").addEventListener("click", () => show(start + data.page));
  element("save").addEventListener("click", save);
  element("controls").hidden = false;
  filter();
})();
