"""The page. Users' names enter only as values of its state, so they are always shown as text."""

from jaxrom.viewer.charts import HEIGHT, WIDTH

STYLE = """
body { margin: 0; font: 14px system-ui, sans-serif; color: #222 }
main { display: grid; grid-template: 56vh 40vh / 270px 1fr 1fr; gap: 10px; padding: 10px }
aside { grid-row: 1 / 3; overflow: auto }
section { display: flex; flex-direction: column; min-width: 0; min-height: 0 }
section > .canvas, section > svg { flex: 1; min-height: 0; position: relative }
h2 { font-size: 14px; margin: 4px 0 }
label { display: block; margin: 8px 0 } label b, td:last-child { float: right }
input[type=range], table { width: 100%; margin: 2px 0 }
.scale { display: flex; gap: 6px; align-items: center } .scale i { flex: 1; height: 10px }
.status { color: #b3261e } .stale { opacity: 0.35 }
path { fill: none; stroke-linecap: round; stroke-linejoin: round } text { font-size: 12px }
.rule { stroke: #e4e4e4 } .curve { stroke: #1f5fa8; stroke-width: 1.6 }
.doubt { stroke: #e08a3c } .dot { stroke: #1f5fa8; stroke-width: 6 }
.here { stroke: #d22; stroke-width: 11 }
"""


def _chart(name: str) -> str:
    return f"""<svg v-if="{name}" id="{name}" viewBox="0 0 {WIDTH} {HEIGHT}">
<path v-for="mark in {name}.marks" :d="mark.path" :class="mark.kind" />
<text v-for="t in {name}.texts" :x="t[0]" :y="t[1]" :text-anchor="t[2]">{{{{ t[3] }}}}</text>
</svg>"""


def _choice(name: str, among: str) -> str:
    return f"""<select id="{name}" v-model.number="{name}">
<option v-for="(text, n) in {among}" :value="n">{{{{ text }}}}</option></select>"""


def _slider(name: str, title: str, shown: str) -> str:
    return f"""<label>{title} <b>{{{{ {shown} }}}}</b>
<input type="range" id="{name}" min="0" max="1" step="0.001" v-model.number="{name}" /></label>"""


def _picture(name: str) -> str:
    """A field on its surfaces; or on a line, as a chart."""
    own, looks = f"{name}_picture", ("lighting: false, pointSize: 4", "opacity: skin_opacity")
    parts = (
        f"""<vtk-geometry-representation v-if="{own}.meshes[{number}]" :property="{{{look}}}"
:color-map-preset="{own}.preset" :color-data-range="{own}.range">
<vtk-mesh :state="{own}.meshes[{number}]" /></vtk-geometry-representation>"""
        for number, look in enumerate(looks)
    )
    return f"""{_chart(f"{name}_chart")}<template v-if="{name}_picture">
<div class="canvas" id="{name}">
<vtk-view :key="framing" :background="[1, 1, 1]"
@vue:mounted="$event.component.proxy.setCamera(camera), $event.component.proxy.resetCamera()">
{"".join(parts)}</vtk-view></div>
<div class="scale">{{{{ {own}.ends[0] }}}}<i :style="{{background: {own}.bar}}"></i>
{{{{ {own}.ends[1] }}}}</div></template>"""


def page(parameters: int, in_time: bool, solid: bool, zooms: bool) -> str:
    """A template for Vue."""
    controls = [
        _slider(f"mu{n}", f"{{{{ names[{n}] }}}}", f"values[{n}]") for n in range(parameters)
    ]
    controls += [_slider("time", "time", "instant")] * in_time
    controls += [f"<label>field {_choice('field', 'fields')}</label>"]
    controls += [_slider("cut", f"slice across {_choice('axis', 'axes')}", "cut")] * solid
    controls += [
        '<label><input type="checkbox" v-model="zoomed" /> zoom to the flow</label>'
    ] * zooms
    return f"""<main><aside>{"".join(controls)}
<table><tr v-for="row in loads"><td>{{{{ row.name }}}}</td>
<td><span :id="row.name">{{{{ row.value }}}}</span>
<span :id="row.name + '_error'" :class="{{stale}}">{{{{ bars[row.name] }}}}</span></td></tr></table>
<p id="estimate">{{{{ estimate }}}}</p><p class="status" id="status">{{{{ status }}}}</p></aside>
<section><h2 id="title">{{{{ fields[field] }}}}</h2>{_picture("state")}</section>
<section :class="{{stale}}"><h2>{{{{ error_title }}}}</h2>{_picture("error")}</section>
<section><h2 v-if="wall">wall pressure</h2>{_chart("wall")}</section>
<section><h2>runs: {_choice("across", "names")} {_choice("up", "names") * (parameters > 1)}</h2>
{_chart("runs")}</section></main>"""
