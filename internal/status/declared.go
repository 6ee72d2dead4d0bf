package status

import (
	"github.com/sdproxy/sdproxy/internal/declared"
	"github.com/sdproxy/sdproxy/wire"
)

// DescribeEntry names a [[service]] or [[printer]]. The text is safe to print.
func DescribeEntry(e declared.Entry) string {
	switch {
	case e.Service != nil:
		return "service " + wire.Printable(e.Service.Name) + " (" + e.Service.Type + ")"
	case e.Printer.Name != "":
		return "printer " + wire.Printable(e.Printer.Name) + " (" + wire.Printable(e.Printer.URI) + ")"
	}
	return "printer " + wire.Printable(e.Printer.URI)
}
