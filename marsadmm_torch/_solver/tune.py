import os, json
class T:
    FIRM=20.; SET=1.5; DSET=10.; NSET=100.; BOX=1e4; COUNT=10.; STEPS=60; FALL=3e-3; LOOSE=.1; TIGHT=1e-4; STALL=.5; GROWTH=1.2; ONWARD=2.
    ROWWISE=1.; ROWWISE2=1.; STEADY=.7; DROP=2.; LAG=1e-2; LEAST=1.; NEWTON=1.; NGROW=10.; NLOOSE=1e-2; NSTALL=.25; LOG=0
    PAIRS=128; USUAL=32; CACHED=2**17; MUUP=2.; MUDOWN=4.; MARGIN=3.; EVERY=3; SKETCH=600; FLOPS=1e7; FARGAP=.1; FARLOOSE=.01; AGE=4; MOVED=.4; RSTALE=1; PAYS=2.; MODELS=5; FREE=.1; OVER=2.; DOWN=100.; LEE=.1; RAMP=.93; REP=1; KEEP=1; RFALL=1e-2; A=0; B=0; C=.15; D=.05
for k,v in json.loads(os.environ.get('T','{}')).items():
    assert hasattr(T,k),k; setattr(T,k,v)
