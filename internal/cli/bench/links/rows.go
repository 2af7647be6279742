package links

import (
	"context"
	"slices"
)

const (
	unitMbps         = "Mbit/s"
	unitMilliseconds = "ms"
	unitPercent      = "%"
	unitPerCPUSecond = "exchanges/CPU s"
)

// row is one kind of measurement.
type row struct {
	name  string
	title string
	unit  string
	// rivals names the contenders besides icdnd. The ratio is to the one with the highest figure.
	rivals []string
	// rivalsIn, if set, is another row whose cells stand for the rivals in this one.
	rivalsIn *row
	// programs must be on PATH.
	programs []string
	// congestionControl is the default of both hosts' TCP; empty means the machine's.
	congestionControl string
	// onLoopback puts both ends on one host, so that no traffic crosses the link.
	onLoopback bool
	// measure is called once the contender runs.
	measure func(context.Context, *trial) (Figure, error)
}

func (r *row) rowOfRivals() *row {
	if r.rivalsIn != nil {
		return r.rivalsIn
	}
	return r
}

// rows are in the order of the report.
var rows = listRows()

func listRows() []*row {
	nginx := []string{nginxName}
	nfd := []string{nfdUDPName, nfdReliableName, nfdTCPName}
	transfers := []*row{
		{name: "cold", title: "a large object that no cache has", unit: unitMbps, rivals: nginx, measure: measureRate((*site).getCold)},
		{name: "uncacheable", title: "a large object that may not be cached", unit: unitMbps, rivals: nginx, measure: measureRate((*site).getUncacheable)},
		{name: "upload", title: "a large upload", unit: unitMbps, rivals: nginx, measure: measureRate((*site).upload)},
		{name: "small", title: "the median time of cold 50 kB objects", unit: unitMilliseconds, rivals: nginx, measure: measureSmall},
	}
	ndnget := &row{
		name: "ndnget", title: "a large file fetched by ndnget", unit: unitMbps,
		rivals: nfd, programs: []string{"ndnget"}, measure: measureNdnget,
	}
	others := []*row{
		{name: "loaded", title: "cold 50 kB objects beside eight downloads", unit: unitMilliseconds, rivals: nginx, measure: measureLoaded},
		{name: "share", title: "a cold download's share beside one TCP flow", unit: unitPercent, rivals: nginx, measure: measureShare},
		ndnget,
		{name: "get", title: "a large file fetched by icdnd get", unit: unitMbps, rivals: nfd, rivalsIn: ndnget, measure: measureGet},
	}
	cpu := &row{
		name: "cpu", title: "8,000-byte Data through the consumer's forwarder", unit: unitPerCPUSecond,
		rivals: []string{nfdTCPName}, onLoopback: true, measure: measureCPU,
	}
	return slices.Concat(transfers, others, withCubic(transfers), []*row{cpu})
}

func withCubic(originals []*row) (copies []*row) {
	for _, original := range originals {
		r := *original
		r.name = "cubic-" + r.name
		r.title += ", where TCP defaults to CUBIC"
		r.congestionControl = "cubic"
		copies = append(copies, &r)
	}
	return copies
}

// RowNames returns the name of every row.
func RowNames() (names []string) {
	for _, r := range rows {
		names = append(names, r.name)
	}
	return names
}
