// Package sheet writes one page of findings to hand on, as HTML that loads nothing, or as text.
package sheet

import (
	"bytes"
	"fmt"
	"html/template"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/nearhit/nearhit/internal/lab/chart"
)

// QoE explains that figure to a reader who has not met it.
const QoE = "QoE is the quality of experience, for each segment. " +
	"It is 0 at a title's lowest bitrate, rises by 0.1 with " +
	"a tenth more bitrate, and falls with each change of quality and each stall."

// A Sheet begins with its conclusion.
type Sheet struct {
	Title, Conclusion string
	Sections          []Section
}

// A Section has any of these. The first of Rows is the headings.
type Section struct {
	Heading string
	Rows    [][]string
	Chart   *chart.Chart
	Lines   []string
}

var page = template.Must(template.New("").Funcs(template.FuncMap{"svg": func(c *chart.Chart) (template.HTML, error) {
	svg, err := c.SVG()
	return template.HTML(svg), err //nolint:gosec // the chart escapes its own text
}}).Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{{.Title}}</title>
<style>body{font:16px/1.5 system-ui,sans-serif;color:#18202b;background:#fff;
max-width:860px;margin:0 auto;padding:16px}
div{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
td,th{padding:5px 16px 5px 0;text-align:right;border-bottom:1px solid #dde2e8}
td:first-child,th:first-child{text-align:left}svg{max-width:100%;height:auto}
.lead{font-size:19px;padding:12px 16px;background:#f0f4f9;border-radius:10px}li{overflow-wrap:anywhere}</style>
<h1>{{.Title}}</h1><p class="lead">{{.Conclusion}}</p>
{{range .Sections}}<h2>{{.Heading}}</h2>
{{if .Rows}}<div><table>
{{range $n, $row := .Rows}}<tr>{{range $row}}{{if $n}}<td>{{.}}{{else}}<th>{{.}}{{end}}{{end}}{{end}}
</table></div>{{end}}
{{with .Chart}}{{svg .}}{{end}}{{if .Lines}}<ul>{{range .Lines}}<li>{{.}}{{end}}</ul>{{end}}
{{end}}</html>
`))

// HTML returns the page.
func (s *Sheet) HTML() ([]byte, error) {
	var out bytes.Buffer
	err := page.Execute(&out, s)
	return out.Bytes(), err
}

// WriteText leaves out the charts.
func (s *Sheet) WriteText(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, s.Conclusion) // Flush reports it
	for _, section := range s.Sections {
		_, _ = fmt.Fprintf(table, "\n%s\n", section.Heading)
		for _, row := range section.Rows {
			_, _ = fmt.Fprintln(table, strings.Join(row, "\t"))
		}
		for _, line := range section.Lines {
			_, _ = fmt.Fprintln(table, "-", line)
		}
	}
	return table.Flush()
}
