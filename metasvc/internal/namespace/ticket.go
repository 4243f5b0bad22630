package namespace

import "errors"

// ErrHoldBroken refuses a mutation that relies on a ticket which has been broken.
var ErrHoldBroken = errors.New("another server has given up a hold")

// A Ticket names a hold that one server keeps for another's mutation.
type Ticket struct {
	ListVersion uint64
	Number      uint64
}

// BreakTicket makes sure that no mutation which relies on t commits from now on.
func (tx *Tx) BreakTicket(t Ticket) { tx.put(brokenKey(t), mark{}) }

// ForgetTickets drops the broken tickets of earlier lists of servers.
func (tx *Tx) ForgetTickets(listVersion uint64) {
	r := under(brokenTag)
	r.End = brokenKey(Ticket{ListVersion: listVersion})
	if len(tx.page(r, 1)) > 0 {
		tx.txn.ClearRange(r)
	}
}
