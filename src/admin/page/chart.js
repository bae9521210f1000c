// A line of the latest values, drawn into an <svg>.

const FEWEST_SLOTS = 20
const MOST_SLOTS = 180

export class Chart {
  #values = []

  // `show` words a value. Without `top`, the scale follows the highest one.
  constructor(svg, show, top) {
    Object.assign(this, { svg, show, top })
  }

  add(value) {
    this.#values = [...this.#values, value].slice(-MOST_SLOTS)
    const { clientWidth: width, clientHeight: height } = this.svg
    const top = this.top ?? Math.max(...this.#values)
    const step = width / (Math.max(this.#values.length, FEWEST_SLOTS) - 1)
    const left = width - step * (this.#values.length - 1)
    const points = this.#values.map((v, n) => `${left + n * step},${height - 1 - (v / (top || 1)) * (height - 18)}`)
    const scale = this.#shape('text', { x: 0, y: 10 })
    scale.textContent = Math.max(...this.#values) > 0 ? this.show(top) : ''
    this.svg.replaceChildren(
      this.#shape('polygon', { points: [`${left},${height}`, ...points, `${width},${height}`].join(' ') }),
      this.#shape('polyline', { points: points.join(' ') }),
      scale,
    )
  }

  #shape(name, attributes) {
    const shape = document.createElementNS(this.svg.namespaceURI, name)
    for (const [key, value] of Object.entries(attributes)) shape.setAttribute(key, value)
    return shape
  }
}
