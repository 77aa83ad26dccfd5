// List the `sections` that hold every word of the query, with matches in titles first.
const box = document.getElementById("mkdocs-search-query");
const results = document.getElementById("mkdocs-search-results");

function search() {
  const words = box.value.toLowerCase().split(/\s+/).filter(Boolean);
  const count = (text) => words.filter((word) => text.toLowerCase().includes(word)).length;
  const found = sections
    .filter((s) => s.location.includes("#") && words.length && count(`${s.title} ${s.text}`) === words.length)
    .sort((a, b) => count(b.title) - count(a.title));
  results.textContent = found.length ? "" : "No section holds all of these words.";
  for (const section of found.slice(0, 50)) {
    const start = Math.max(section.text.toLowerCase().indexOf(words[0]) - 60, 0);
    const item = results.appendChild(document.createElement("article"));
    const link = item.appendChild(document.createElement("h3")).appendChild(document.createElement("a"));
    link.href = section.location;
    link.textContent = `${section.title} (${section.location.split(".")[0]})`;
    item.appendChild(document.createElement("p")).textContent = section.text.slice(start, start + 220);
  }
}

if (box && results) {
  box.value = new URLSearchParams(location.search).get("q") ?? "";
  box.addEventListener("input", search);
  search();
}
