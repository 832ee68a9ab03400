id: viterbinet_link_monitor
label: ViterbiNet Link Monitor
category: '[ViterbiNet]/Monitoring and Simulation'
flags: [python, need_qt_gui]

parameters:
-   id: baud
    label: Symbol Rate
    dtype: real
    default: '0'
    hide: ${ 'none' if baud else 'part' }
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   domain: message
    id: link_status
    optional: false

asserts:
- ${ baud >= 0 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.link_monitor(baud=${baud})
        ${gui_hint() % ('self.%s.widget' % id)}
    callbacks:
    - set_baud(${baud})

documentation: >-
    Use it to see how a link is doing and, in plain words, why. It stands in for a QT GUI
    Constellation Sink and Number Sinks, and shows the lock, the SNR, and the carrier and clock
    offsets. For an Equalizer it draws the equalized constellation and the channel's response. For a
    receiver of frames it draws the learned likelihood and the last minute's errors.


    link_status: connect the status port of a ViterbiNet Equalizer, Radio Receiver, Symbol-Rate
    Receiver or Meta Trainer.


    Symbol Rate: shows the carrier offset in hertz. With 0 it is a percentage of the symbol rate.

file_format: 1
