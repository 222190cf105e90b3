// Building the page. A string always becomes a text node, whoever wrote it.

/** @typedef {Node | string} Content */

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {string} selector a tag and its classes, as in `span.tag.bad`
 * @param {...Content} content
 */
export function make(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  element.append(...content);
  return element;
}

/**
 * Gives an element new content. Children that are unchanged stay, and so does a selection in them.
 * @param {string} id
 * @param {...Content} content
 */
export function fill(id, ...content) {
  mend(byId(id), make("div", ...content));
}

/**
 * @param {Node} shown
 * @param {Node} wanted
 */
function mend(shown, wanted) {
  const [olds, news] = [[...shown.childNodes], [...wanted.childNodes]];
  news.forEach((child, at) => {
    const old = olds[at];
    if (!old) shown.appendChild(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) mend(old, child);
    else old.replaceWith(child);
  });
  olds.slice(news.length).forEach((old) => old.remove());
}

/**
 * The content of a description list.
 * @param {[string, Content][]} pairs
 */
export function facts(pairs) {
  return pairs.flatMap(([term, value]) => [make("dt", term), make("dd", value)]);
}

/**
 * The content of a table.
 * @param {string[]} columns
 * @param {Content[][]} rows
 */
export function table(columns, rows) {
  const cell = (/** @type {Content} */ content, /** @type {number} */ at) => {
    const element = make("td", content);
    element.dataset.column = columns[at];
    return element;
  };
  return [
    make("thead", make("tr", ...columns.map((column) => make("th", column)))),
    make("tbody", ...rows.map((row) => make("tr", ...row.map(cell)))),
  ];
}
