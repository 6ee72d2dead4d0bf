package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/wire"
)

func newWatch() *cobra.Command {
	var flags clientFlags
	cmd := &cobra.Command{
		Use:     "watch NAME TYPE",
		Short:   "Print the records of one name as they come and go",
		Example: "  sdproxy watch _ipp._tcp.br-iot.home.arpa PTR",
		Args:    usageArgs(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			q, err := parseQuestion(args[0], args[1])
			if err != nil {
				return err
			}
			c, err := flags.connect(cmd, q.Name)
			if err != nil {
				return err
			}
			defer c.Close()
			c.follow(q, func(changes []wire.Change) {
				for _, change := range changes {
					if err := printChange(cmd.OutOrStdout(), change, flags.json); err != nil {
						c.fail(err)
					}
				}
			})
			var done <-chan struct{}
			if flags.once {
				done = c.gathered(flags.wait)
			}
			select {
			case <-done:
			case <-c.ctx.Done():
			}
			return c.result(cmd)
		},
	}
	flags.registerLive(cmd)
	return cmd
}

type recordJSON struct {
	Event string    `json:"event"`
	Name  wire.Name `json:"name"`
	Type  string    `json:"type"`
	TTL   uint32    `json:"ttl"`
	Data  string    `json:"data"`
}

func printChange(w io.Writer, c wire.Change, asJSON bool) error {
	if c.Removed {
		return printRecord(w, "remove", c.Record, asJSON)
	}
	return printRecord(w, "add", c.Record, asJSON)
}

func printRecord(w io.Writer, event string, r wire.Record, asJSON bool) error {
	data := r.DataText()
	target, _ := r.Target()
	switch r.Type {
	case dns.TypePTR:
		data = target.String()
	case dns.TypeSRV:
		numbers := strings.SplitN(data, " ", 4)[:3]
		data = strings.Join(append(numbers, target.String()), " ")
	}
	if asJSON {
		return printJSON(w, recordJSON{event, r.Name, dns.Type(r.Type).String(), r.TTL, data})
	}
	_, err := fmt.Fprintf(w, "%-6s %v %d %v %s\n", event, r.Name, r.TTL, dns.Type(r.Type), data)
	return err
}
