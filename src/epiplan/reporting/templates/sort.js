// A heading's button sorts its table: highest first, and the other way at the next press.
for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement;
    const column = heading.cellIndex;
    const body = heading.closest("table").tBodies[0];
    const was = heading.getAttribute("aria-sort");
    const rises = was ? was === "descending" : column === 0;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", rises ? "ascending" : "descending");
    const key = (row) => parseFloat(row.cells[column].dataset.key);
    const order = (a, b) => (column ? key(a) - key(b) : a.cells[0].textContent.localeCompare(b.cells[0].textContent));
    const blank = (row) => column > 0 && Number.isNaN(key(row));
    body.append(...[...body.rows].sort((a, b) => blank(a) - blank(b) || (rises ? order(a, b) : order(b, a))));
  });
}
