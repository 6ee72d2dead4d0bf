package nftset

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

// A Problem keeps elements out of the sets. Its texts are safe to print.
type Problem struct{ Text, Remedy string }

// An unfitError says how a set differs from its declaration.
type unfitError string

func (e unfitError) Error() string { return string(e) }

// Status is how things stood at the last check.
type Status struct {
	// Table is zero if there is none.
	Table Table
	// Elements has how many are in each set that works.
	Elements map[Set]int
	Problems []Problem
}

// Status waits for nothing.
func (k *Keeper) Status() Status { return *k.status.Load() }

// Unused asks the kernel which of the table's sets no rule looks at.
func (k *Keeper) Unused() ([]Set, error) {
	k.mu.Lock()
	own := kernel{table: k.kernel.table, namespace: k.kernel.namespace} // as a ruleset may be long
	k.mu.Unlock()
	if own.table == (Table{}) {
		return nil, nil
	}
	defer own.close()
	return own.unused()
}

const printed = `"sdproxy firewall-config" prints`

func (k *Keeper) describe() Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	table := k.kernel.table
	s := Status{Table: table, Elements: map[Set]int{}}
	if k.tableFault != nil {
		s.Problems = []Problem{problemOfTable(table, k.tableFault)}
		return s
	}
	var missing []string
	for _, c := range k.inUse {
		subject := fmt.Sprintf("the set %s in the nftables table %s", c.name, table)
		var unfit unfitError
		switch {
		case c.isKnown:
			s.Elements[c.name] = c.held
			if c.waiting > 0 && !c.hasRoom() {
				s.Problems = append(s.Problems, Problem{
					fmt.Sprintf("%s is full at %d elements, so some shared devices cannot be reached", subject, c.size),
					"raise its size, or declare it without one, as " + printed + " it",
				})
			}
		case errors.Is(c.fault, os.ErrNotExist):
			missing = append(missing, string(c.name))
		case errors.As(c.fault, &unfit):
			s.Problems = append(s.Problems, Problem{subject + " " + string(unfit) + ", so it stays empty", "delete it, and declare it as " + printed + " it"})
		default:
			s.Problems = append(s.Problems, Problem{
				fmt.Sprintf("the kernel refuses to change %s: %v", subject, c.fault),
				`use a table that no other program owns ("flags owner"), with the sets that ` + printed,
			})
		}
	}
	if len(missing) > 0 {
		s.Problems = append(s.Problems, Problem{
			fmt.Sprintf("the nftables table %s has no set %s, so shared devices may be out of reach", table, strings.Join(missing, " or ")),
			"add the sets and rules that " + printed,
		})
	}
	return s
}

func problemOfTable(table Table, err error) Problem {
	const effect = ", so the firewall is not opened for shared devices"
	switch {
	case errors.Is(err, os.ErrNotExist):
		return Problem{"there is no nftables table " + table.String() + effect, "correct firewall.table, or load that table with the sets and rules that " + printed}
	case errors.Is(err, os.ErrPermission):
		return Problem{"the proxy lacks CAP_NET_ADMIN" + effect, `with the Debian package, run "sudo sdproxy-grant firewall"; in a container, add NET_ADMIN and run as root; otherwise grant it and restart the proxy`}
	}
	return Problem{
		fmt.Sprintf("nftables cannot be used (%v)%s", err, effect),
		"run the proxy on Linux with nftables, or remove open from the shares and write the firewall's rules by hand",
	}
}
